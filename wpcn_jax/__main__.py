from wpcn_jax.cli.app import main

main()
