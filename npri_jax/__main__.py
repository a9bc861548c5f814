from npri_jax._cli import main

main()
