"""Tune scikit-learn models by cross-validation in 100 evaluations, beside Optuna's default sampler.

All use the same spaces and folds. "random" is Optuna's RandomSampler. The score is the best that a
search saw: the negated log loss, or for the regression R squared. Each is the mean over the seeds,
with its standard error.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchode
from torchode import Choice, Log

EVALUATIONS = 100
Task = tuple[Callable[..., float], dict[str, Any]]


def tasks() -> dict[str, Task]:
    from sklearn import datasets
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import cross_val_score
    from sklearn.svm import SVR
    from sklearn.tree import DecisionTreeRegressor

    def scored(model: Any, data: Any, scoring: str, **params: Any) -> float:
        return cross_val_score(model(**params), *data, cv=3, scoring=scoring).mean()

    diabetes, wine = (
        load(return_X_y=True) for load in (datasets.load_diabetes, datasets.load_wine)
    )
    boosting = partial(HistGradientBoostingClassifier, max_iter=10, random_state=0)
    return {
        "support vectors, diabetes": (
            partial(scored, partial(SVR, max_iter=20_000), diabetes, "r2"),
            {
                "C": Log(1e-2, 1e4),
                "gamma": Log(1e-3, 1e3),
                "epsilon": (0, 60),
                "kernel": Choice("rbf", "poly", "sigmoid"),
            },
        ),
        "tree, diabetes": (
            partial(scored, partial(DecisionTreeRegressor, random_state=0), diabetes, "r2"),
            {
                "max_depth": range(1, 16),
                "min_samples_leaf": range(1, 61),
                "ccp_alpha": Log(1e-2, 1e3),
                "splitter": Choice("best", "random"),
                "max_features": (0.1, 1),
            },
        ),
        "boosting, wine": (
            partial(scored, boosting, wine, "neg_log_loss"),
            {
                "learning_rate": Log(1e-3, 1),
                "max_leaf_nodes": range(2, 33),
                "min_samples_leaf": range(1, 41),
                "l2_regularization": Log(1e-4, 100),
                "max_features": (0.1, 1),
            },
        ),
    }


def with_torchode(task: Task, seed: int) -> float:
    return torchode.minimize(*task, maximize=True, max_evals=EVALUATIONS, seed=seed).best.fun


def with_optuna(sampler: str, task: Task, seed: int) -> float:
    import optuna

    def suggested(trial: Any, name: str, entry: Any) -> Any:
        if isinstance(entry, Choice):
            return trial.suggest_categorical(name, entry.options)
        if isinstance(entry, range):
            return trial.suggest_int(name, entry[0], entry[-1])
        if isinstance(entry, Log):
            return trial.suggest_float(name, entry.lower, entry.upper, log=True)
        return trial.suggest_float(name, *entry)

    score, space = task
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        direction="maximize", sampler=getattr(optuna.samplers, sampler)(seed=seed)
    )
    study.optimize(
        lambda trial: score(**{name: suggested(trial, name, one) for name, one in space.items()}),
        n_trials=EVALUATIONS,
    )
    return study.best_value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    searches = {
        "torchode": with_torchode,
        "Optuna": partial(with_optuna, "TPESampler"),
        "random": partial(with_optuna, "RandomSampler"),
    }
    print(f"{'':28}" + "".join(f"{name:>20}" for name in searches))
    for name, task in tasks().items():
        with warnings.catch_warnings(action="ignore"):  # Of fits that reach their limit of steps.
            scores = [
                [search(task, seed) for seed in range(args.seeds)] for search in searches.values()
            ]
        means, errors = np.mean(scores, 1), np.std(scores, 1, ddof=1) / np.sqrt(args.seeds)
        cells = (f"{mean:.4f} ± {error:.4f}" for mean, error in zip(means, errors, strict=True))
        print(f"{name:28}" + "".join(f"{cell:>20}" for cell in cells), flush=True)
