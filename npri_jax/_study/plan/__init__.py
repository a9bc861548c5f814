"""What a study is to do, from its checked arguments."""
