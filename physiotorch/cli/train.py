"""Train a model. The arguments are Hydra's, such as experiment=quality."""

import argparse

from physiotorch.cli.arguments import DONE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "settings", nargs="*", metavar="KEY=VALUE", help="Hydra's overrides and flags; `--cfg job` lists the settings"
    )


def run(args: argparse.Namespace) -> int:
    from physiotorch.training.app import main

    main(args.settings)
    return DONE
