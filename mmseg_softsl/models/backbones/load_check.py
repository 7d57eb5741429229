"""Makes it an error if a backbone's pretrained weights do not load, and skips them in a resume.

mmengine only logs the names that it missed, and then trains from random weights. mmseg's backbones
load in several ways of their own, so the check watches what reaches each parameter.
"""

from __future__ import annotations

import json
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any, Callable, Iterator

from mmengine.model import PretrainedInit, is_model_wrapper
from mmengine.runner import Runner, find_latest_checkpoint
from mmseg.models import BaseSegmentor, ResNet, VisionTransformer
from torch import nn

from ...data.errors import ScribbleError
from .weights import SETTINGS_FILE, is_safetensors, weights_file

# These are the published classifiers themselves, so all their parameters must load. Others, such as
# Swin and PIDNet, add layers to the classifier, and must load this share of their values.
_CLASSIFIERS = (ResNet, VisionTransformer)
_LEAST_SHARE = 0.5


def _init_steps(module: nn.Module) -> list[dict]:
    steps = getattr(module, 'init_cfg', None) or []
    return [steps] if isinstance(steps, dict) else list(steps)


def _is_pretrained(step: dict) -> bool:
    return step.get('type') in ('Pretrained', PretrainedInit)


def _must_load_whole(backbone: Any) -> bool:
    is_stock = isinstance(backbone, _CLASSIFIERS) and type(backbone).__module__.startswith('mmseg.')
    return is_stock and not (getattr(backbone, 'dcn', None) or getattr(backbone, 'plugins', None))


class _LoadRecord:
    """What a checkpoint offered to a backbone, and which parameters took it."""

    def __init__(self, backbone: nn.Module) -> None:
        self.backbone = backbone
        self.offered: list[str] = []
        self.loaded: set[nn.Parameter] = set()
        self.other_shapes: dict[nn.Parameter, tuple] = {}

    def __call__(self, module: nn.Module, state: dict, prefix: str, *rest: Any) -> None:
        if module is self.backbone and not prefix:
            self.offered += state
        for name, parameter in module.named_parameters(recurse=False):
            if prefix + name not in state:
                continue
            if state[prefix + name].shape == parameter.shape:
                self.loaded.add(parameter)
            else:
                self.other_shapes[parameter] = tuple(state[prefix + name].shape)

    def fault(self) -> str | None:
        parameters = dict(self.backbone.named_parameters())
        missed = {name: each for name, each in parameters.items() if each not in self.loaded}
        total, lost = (sum(p.numel() for p in each.values()) for each in (parameters, missed))
        if not missed or (
            lost <= (1 - _LEAST_SHARE) * total and not _must_load_whole(self.backbone)
        ):
            return None
        count = f'{len(missed)} of its {len(parameters)} parameters would stay random'
        name, parameter = next(iter(missed.items()))
        if parameter in self.other_shapes:
            theirs, ours = self.other_shapes[parameter], tuple(parameter.shape)
            if len(ours) == 4 and theirs == (ours[0], 3, *ours[2:]) and len(missed) == 1:
                return f"{count}, as {name} is for 3 bands. Use type='WithBands' for {ours[1]}"
            return f'{count}; {name} is {ours} here and {theirs} there. Name weights of this model'
        unused = [each for each in self.offered if each not in self.backbone.state_dict()]
        instead = f', while its {unused[0]} has no place here' if unused else ''
        return (
            f'{count}; the file has no {name}{instead}. Name weights of this very model. Those on '
            "the hub need no conversion: checkpoint='hf://OWNER/NAME'"
        )


def _drop_unused_parts(backbone: nn.Module, state: dict, prefix: str, *rest: Any) -> None:
    """The classifier and any stages that were cut off would fill the log with a false alarm."""
    parts = {name.split('.')[0] for name in backbone.state_dict()}
    for name in [name for name in state if not prefix and name.split('.')[0] not in parts]:
        del state[name]


def _wrong_vit_setting(vit: Any, checkpoint: str, offered: list[str]) -> str | None:
    """Two settings change a ViT's features although every parameter loads."""
    if 'patch_embed.projection.bias' in offered and vit.patch_embed.projection.bias is None:
        return 'the bias of the patch embedding would be dropped. Set patch_bias=True'
    try:
        settings = json.loads(weights_file(checkpoint).with_name(SETTINGS_FILE).read_bytes())
        width, heads = settings['hidden_size'], settings['num_attention_heads']
    except (OSError, ValueError, KeyError, TypeError):
        return None  # a file on its own does not say
    attention = vit.layers[0].attn
    if width == attention.embed_dims and heads != attention.num_heads:
        return f'they were trained with {heads} attention heads. Set num_heads={heads}'
    return None


@contextmanager
def _checking(backbone: nn.Module, step: dict) -> Iterator[None]:
    strict, checkpoint = step.pop('strict', True), str(step.get('checkpoint'))
    record = _LoadRecord(backbone)
    hooks: list = [(module, record) for module in backbone.modules()]
    hooks += [(backbone, _drop_unused_parts)] if _must_load_whole(backbone) else []
    with ExitStack() as undo:
        if not strict:
            undo.callback(step.update, strict=False)  # mmengine does not know this key
        for module, hook in hooks:
            undo.enter_context(module._register_load_state_dict_pre_hook(partial(hook, module)))
        yield
    fault = record.fault()
    if not fault and isinstance(backbone, VisionTransformer) and is_safetensors(checkpoint):
        fault = _wrong_vit_setting(backbone, checkpoint, record.offered)
    if fault and strict:
        raise ScribbleError(
            f'The weights {checkpoint} do not fit {type(backbone).__name__}: {fault}. To load only '
            'what fits, add strict=False to the init_cfg.'
        )


def _with_check(init_weights: Callable, backbones_of: Callable) -> Callable:
    @wraps(init_weights)
    def checked(self: Any) -> None:
        with ExitStack() as checks:
            for backbone in [] if self.is_init else backbones_of(self):
                steps = list(filter(_is_pretrained, _init_steps(backbone)))
                if steps and not getattr(backbone, 'is_init', False):
                    checks.enter_context(_checking(backbone, steps[-1]))
            init_weights(self)

    return checked


def _other_backbones(segmentor: nn.Module) -> list[nn.Module]:
    """The backbone and any inside it, but for those that check themselves."""
    modules = getattr(segmentor, 'backbone', nn.Identity()).modules()
    return [module for module in modules if not isinstance(module, _CLASSIFIERS)]


def _without_pretrained_on_resume(train: Callable) -> Callable:
    """The Runner loads pretrained weights first, even if a checkpoint is about to replace them."""

    @wraps(train)
    def resumable(runner: Runner) -> Any:
        model, config = runner.model, runner.cfg
        model = model.module if is_model_wrapper(model) else model
        resumes = isinstance(model, BaseSegmentor) and config.get('resume')
        if resumes and (config.get('load_from') or find_latest_checkpoint(runner.work_dir)):
            for module in model.modules():
                steps = _init_steps(module)
                if any(map(_is_pretrained, steps)):
                    module.init_cfg = [step for step in steps if not _is_pretrained(step)] or None
        return train(runner)

    return resumable


def install() -> None:
    for kind in _CLASSIFIERS:
        kind.init_weights = _with_check(kind.init_weights, lambda backbone: [backbone])
    BaseSegmentor.init_weights = _with_check(BaseSegmentor.init_weights, _other_backbones)
    Runner.train = _without_pretrained_on_resume(Runner.train)
