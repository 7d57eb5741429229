"""Gradient scaling, deterministic mode and sharding, as far as a CPU allows."""

import pytest
import torch
from cases import batch_of, scene, tiny_config, tiny_model
from mmengine.optim import OptimWrapper
from runners import bare_runner
from torch.nn.utils import parameters_to_vector

BACKENDS = pytest.mark.parametrize('backend', ['numba', 'torch'])


def model_and_batch(backend):
    torch.manual_seed(0)
    _, labels, images = scene(32)
    return tiny_model(ramp=0, solver=dict(backend=backend)), batch_of(images, labels)


def loss_of(model, batch):
    log = model(**model.data_preprocessor(batch, True), mode='loss')
    assert log['decode.coupling'] > 0
    return log['decode.loss_softsl']


@BACKENDS
@pytest.mark.skipif(not hasattr(torch.amp, 'GradScaler'), reason='a CPU has one from torch 2.3')
def test_a_grad_scaler_takes_the_same_step_and_skips_one_that_overflows(backend):
    def moved(scale):
        model, batch = model_and_batch(backend)
        before, optimiser = (
            parameters_to_vector(model.parameters()),
            torch.optim.SGD(model.parameters(), 1),
        )
        scaler = torch.amp.GradScaler('cpu', init_scale=scale)
        with torch.autocast('cpu', torch.float16):
            loss = loss_of(model, batch)
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        return parameters_to_vector(model.parameters()) - before, scaler.get_scale() / scale

    (low, _), (high, growth) = moved(2.0**6), moved(2.0**10)
    assert growth == 1 and (high - low).norm() < 0.01 * low.norm()
    skipped, growth = moved(2.0**40)
    assert growth == 0.5 and not skipped.any()


@BACKENDS
def test_deterministic_mode_changes_nothing(generated, tmp_path, backend):
    """It refuses some operations, and fills new memory with NaN."""

    def trained(deterministic):
        config = tiny_config(generated, 2, warmup=0, ramp=0, solver=dict(backend=backend))
        randomness = dict(seed=0, deterministic=deterministic)
        runner = bare_runner(config, tmp_path / str(deterministic), randomness=randomness)
        assert torch.are_deterministic_algorithms_enabled() == deterministic
        return parameters_to_vector(runner.train().parameters())

    try:
        torch.testing.assert_close(trained(False), trained(True))
    finally:
        torch.use_deterministic_algorithms(False)
        torch.backends.cudnn.deterministic = False


@pytest.mark.skipif(torch.__version__ < (2, 6), reason='older FSDP needs a GPU')
def test_a_fully_sharded_model_takes_the_same_step(tmp_path):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def stepped(model, batch):
        log = model.train_step(batch, OptimWrapper(torch.optim.SGD(model.parameters(), 0.1)))
        assert log['decode.coupling'] > 0
        return list(model.parameters())

    expected = stepped(*model_and_batch('torch'))
    torch.distributed.init_process_group('gloo', f'file://{tmp_path}/ranks', rank=0, world_size=1)
    try:
        model, batch = model_and_batch('torch')
        for part in model.backbone, model:
            fully_shard(part, mesh=init_device_mesh('cpu', (1,)))
        torch.testing.assert_close([p.full_tensor() for p in stepped(model, batch)], expected)
    finally:
        torch.distributed.destroy_process_group()
