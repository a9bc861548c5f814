from npri_jax._app.command import main

main()
