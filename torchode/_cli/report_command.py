"""`torchode report`."""

import warnings
from argparse import Namespace

from torchode._study.study import load_study


def run(arguments: Namespace) -> int:
    study = load_study(arguments.folder)
    print(study.report())
    for caution in study._cautions():
        warnings.warn(caution, stacklevel=1)
    return 0
