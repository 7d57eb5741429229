"""Each measure yields rows of the CSV."""

from __future__ import annotations

from functools import partial
from typing import Any, Iterator

import numpy as np
import torch
import torch.nn.functional as F
from mmengine.optim import OptimWrapper

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.apis import benchmark
from mmseg_softsl.core.solvers.paper import STEPS
from mmseg_softsl.locations import find_config

from ..photos import Case, with_classes
from .clock import compared, medians, peak_bytes, race

SEGFORMER = 'mmseg::segformer/segformer_mit-b0_8xb2-160k_ade20k-512x512.py'
FULL_SIZE = benchmark.SETTINGS["the paper's problem"]['solver']


def loss_job(case: Case, backend: str = 'auto', **solver: Any) -> benchmark.Job:
    return benchmark.loss_job(case, dict(solver=solver), backend)


def cross_entropy_job(case: Case) -> benchmark.Job:
    """The baseline is torch's own, without the passes that mmseg's adds."""
    return benchmark.backward_job(case, partial(F.cross_entropy, ignore_index=255))


def solvers(case: Case) -> Iterator[dict]:
    """The paper's problem at full size: energy against time, and each time against the recipe's."""
    default = PseudoLabelSolver()
    yield dict(method='start', energy=case.energy(default, case.problem(default).start()))
    choices: dict[str, tuple[dict, tuple[int, ...]]] = {
        'kernel': (dict(), (1, 2, 5, default.steps, 20, 50, 200)),
        'portable': (dict(backend='torch'), (1, 2, 5, default.steps)),
        'recipe': (dict(method='paper'), (5, 25, STEPS)),
    }
    jobs = {
        (method, steps): partial(PseudoLabelSolver(steps=steps, **options), *case)
        for method, (options, counts) in choices.items()
        for steps in counts
    }
    default(*case)  # compiles; a round of warm-up would take a minute
    times: dict[tuple, list[float]] = {key: [] for key in jobs}
    energies = {}
    for key in [*jobs] * 3:
        ms, _, y = benchmark.measure(jobs[key], case.device)
        times[key].append(ms)
        if key not in energies:
            energies[key] = case.energy(default, y)
    for key in jobs:
        found = compared(times[key], times['recipe', STEPS])
        yield dict(method=key[0], steps=key[1], energy=energies[key], **found)


def losses(case: Case) -> Iterator[dict]:
    """Forward and backward, against cross-entropy."""
    undecided = case._replace(logits=case.logits / 100)
    times = race(
        {
            'cross-entropy': cross_entropy_job(case),
            'the default': loss_job(case),
            'the default, undecided network': loss_job(undecided),
            "the paper's problem": loss_job(case, **FULL_SIZE),
            "the paper's problem, undecided network": loss_job(undecided, **FULL_SIZE),
            'the default, portable path': loss_job(case, backend='torch'),
        },
        41,
        case.device,
    )
    for method, each in times.items():
        yield dict(method=method, **compared(each, times['cross-entropy']))


def one_thread(case: Case) -> Iterator[dict]:
    threads, undecided = torch.get_num_threads(), case._replace(logits=case.logits / 100)
    jobs = {
        'cross-entropy': cross_entropy_job(case),
        'the default': loss_job(case),
        'the default, undecided network': loss_job(undecided),
    }
    torch.set_num_threads(1)
    times = race(jobs, 41, case.device)
    torch.set_num_threads(threads)
    for method, each in times.items():
        yield dict(method=method, **compared(each, times['cross-entropy']))


def training_step(case: Case) -> Iterator[dict]:
    """Our loss against a step of a small stock model, with its stock loss, at batch 2."""
    pair = Case(*(torch.cat([x, x]) for x in case))  # batch norm needs two images
    model = benchmark.stock_model(pair, find_config(SEGFORMER))
    wrapper = OptimWrapper(torch.optim.SGD(model.parameters(), 1e-4, momentum=0.9))

    def step() -> None:
        samples = benchmark.data_samples(pair)
        model.train_step(dict(inputs=list(pair.images), data_samples=samples), wrapper)

    times = race(dict(step=step, loss=loss_job(pair)), 5, case.device)
    yield dict(method='SegFormer-B0', **compared(times['loss'], times['step']))


def memory(case: Case) -> Iterator[dict]:
    """Peak memory of forward and backward at batch 8, the gradient included."""
    for classes in 21, 150:
        batch = Case(*(torch.cat([x] * 8) for x in with_classes(case, classes)))
        jobs = {'cross-entropy': cross_entropy_job(batch), 'loss': loss_job(batch)}
        if classes == 21:
            jobs['portable loss'] = loss_job(batch, backend='torch')
        for method, job in jobs.items():
            peak = peak_bytes(job, case.device)
            yield dict(
                method=method, classes=classes, peak_in_logits=peak / (4 * batch.logits.numel())
            )


def scaling(case: Case) -> Iterator[dict]:
    sizes = {
        'usual': case,
        '10× the pixels': Case(*(x.tile(5, 2) for x in case)),
        '10× the classes': with_classes(case, 210),
        '10× the batch': Case(*(torch.cat([x] * 10) for x in case)),
        '1024×2048 (8× the pixels)': Case(*(x.tile(2, 4) for x in case)),
    }
    times = race({name: loss_job(each) for name, each in sizes.items()}, 7, case.device)
    for name in list(sizes)[1:]:
        yield dict(method=name, **compared(times[name], times['usual']))


def others(case: Case) -> Iterator[dict]:
    """Related methods from other libraries, on the CPU. Each solves a problem of its own."""
    from pydensecrf import densecrf
    from skimage.segmentation import random_walker

    case = case.to('cpu')

    def dense_pass(stride: int) -> None:
        unary = -case.logits[0, :, ::stride, ::stride].log_softmax(0)
        photo = case.images[0, :, ::stride, ::stride].permute(1, 2, 0).byte().contiguous()
        crf = densecrf.DenseCRF2D(photo.shape[1], photo.shape[0], len(unary))
        crf.setUnaryEnergy(unary.flatten(1).contiguous().numpy())
        crf.addPairwiseBilateral(sxy=100 / stride, srgb=15, rgbim=photo.numpy(), compat=1)
        crf.inference(1)

    passes = {'DenseCRF, half size': partial(dense_pass, 2), 'DenseCRF': partial(dense_pass, 1)}
    for method, ms in medians(passes, 3, case.device).items():
        yield dict(method=method, ms=ms)
    hard = PseudoLabelSolver(method='expansion', coupling='ce', potts='bl', steps=1)
    yield dict(
        method='α-expansion', ms=benchmark.measure(partial(hard, *case), case.device).milliseconds
    )
    markers = np.where(case.labels[0] == 255, 0, case.labels[0] + 1)
    photo = case.images[0].permute(1, 2, 0).numpy() / 255
    walk = partial(random_walker, photo, markers, mode='bf', channel_axis=-1, return_full_prob=True)
    yield dict(method='random walker', ms=benchmark.measure(walk, case.device).milliseconds)


MEASURES = solvers, losses, one_thread, training_step, memory, scaling, others
