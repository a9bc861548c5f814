"""For a GPU or a TPU, which is bound by its memory and by the launch of each kernel.

So a program here makes few passes over the whole job, with the work fused into them.
"""
