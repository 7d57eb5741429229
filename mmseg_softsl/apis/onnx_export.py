"""One ONNX file with the preprocessing inside, checked in onnxruntime against `predict`."""

from __future__ import annotations

import inspect
import io
import json
import warnings
from typing import Any, NamedTuple, Sequence

import numpy as np
import torch
import torch.nn.functional as F

from .. import compat
from ..data.conventions import check_size
from ..data.errors import Message, Option
from ..data.orientation import describe
from ..data.training_record import KEY, TrainingRecord, length_text
from ..version import __version__
from .image_sources import ImageArray, check_spacing
from .onnx_graph import Graph
from .tiled_logits import TiledLogits
from .trained_model import TrainedModel, first_line

_OPSET = 17
_TOLERANCE = 2e-3  # of the spread of the logits

Size = Sequence[int]


class Exported(NamedTuple):
    content: bytes
    differences: dict[tuple[int, ...], float]  # from `predict`, for each height and width checked
    notes: list[str]  # what a user of the file must know


def _libraries() -> tuple[Any, Any]:
    try:
        import onnx
        import onnxruntime
    except ImportError as error:
        raise ImportError(
            'ONNX needs `pip install onnx onnxruntime`, which the extra [export] brings.'
        ) from error
    return onnx, onnxruntime


def _example(graph: Graph, count: int, size: Size) -> torch.Tensor:
    """Smooth blotches with some grain, in the range of values that the pipeline expects."""
    chosen = graph.loader.bands
    bands = graph.bands if chosen is None else max(chosen) + 1
    generator = torch.Generator().manual_seed(0)
    coarse = torch.rand(count, bands, size[0] // 16 + 2, size[1] // 16 + 2, generator=generator)
    image = F.interpolate(1.6 * coarse - 0.3, tuple(size), mode='bilinear')
    image = (image + 0.1 * torch.rand(image.shape, generator=generator)).clamp(0, 1)
    low, high = torch.zeros(bands, 1, 1), torch.full((bands, 1, 1), 255.0)
    if graph.scaling is not None and graph.scaling.window is not None:
        window = graph.scaling.window[:: -1 if graph.bands == 3 else 1]  # back from BGR
        for band, ends in zip(chosen or range(bands), np.resize(window, (graph.bands, 2))):
            low[band], high[band] = ends.tolist()
    return low + (high - low) * image


def _predicted(trained: TrainedModel, graph: Graph, images: torch.Tensor) -> np.ndarray:
    """`predict`'s logits for these as the slices of one volume, with no rounding to bytes."""
    steps = [graph.loader, *trained.loading[1:]]
    source = ImageArray(images.numpy(), steps, 'ZCYX', graph.spacing)
    seen = torch.stack([trained.seen(source.load(n)) for n in range(source.slices)])
    size = images.shape[2:]
    network = TiledLogits(trained.model, seen, size, trained.num_classes, tiled=False)
    return network.on([slice(0, length) for length in size]).numpy()


def _traced(graph: Graph, example: torch.Tensor, fixed: bool) -> bytes:
    free = {0: 'batch'} if fixed else {0: 'batch', 2: 'height', 3: 'width'}
    # Grey and colour alike suit a model of three bands, and any file that has the chosen ones.
    bands = {1: 'bands'} if graph.bands == 3 or graph.loader.bands is not None else {}
    # torch's newer exporter, the default from 2.9, is not in 2.0.
    tracer: Any = (
        {'dynamo': False} if 'dynamo' in inspect.signature(torch.onnx.export).parameters else {}
    )
    content: Any = io.BytesIO()
    with warnings.catch_warnings(), compat.quiet_onnx_export():
        warnings.simplefilter('ignore')  # of lengths that may have been kept; the check finds out
        torch.onnx.export(
            graph.eval(),
            (example,),
            content,
            input_names=['image'],
            output_names=['logits'],
            dynamic_axes=dict(image={**free, **bands}, logits=free),
            opset_version=_OPSET,
            **tracer,
        )
    return content.getvalue()


def _record_notes(record: TrainingRecord, graph: Graph) -> list[str]:
    """What `predict` settles from a file's header, and so the graph's caller must."""
    notes = []
    if record.directions is not None:
        notes.append(f'It was trained on {describe(record.directions)}. Turn others to match.')
    units = {grid.unit for grid in record.grids}
    if len(units) == 1 and None not in units and record.scale and not graph.spacing:
        side = length_text(np.median(np.array([grid.pixel_size for grid in record.grids])), *units)
        height, width = np.median([grid.size for grid in record.grids], axis=0)
        notes.append(
            f'It was trained on images of about {width:.0f}×{height:.0f} pixels of {side}, resized '
            f'by {record.scale:.2g}. It resizes as its pipeline does, whatever the pixel size.'
        )
    if record.intensity and record.window != 'auto' and record.depths != ['uint8']:
        low, high = record.intensity
        notes.append(f'It was trained on {" and ".join(record.depths)} from {low:g} to {high:g}.')
    return notes


def _notes(trained: TrainedModel, graph: Graph, size: Size | None) -> list[str]:
    notes = _record_notes(trained.record, graph) if trained.record else []
    if size:
        notes.append(f'It takes only images of height {size[0]} and width {size[1]}.')
    if graph.spacing:
        notes.append(
            "ResizeToSpacing cannot read an image's header from inside, so it takes the rows to "
            f'lie {graph.spacing[0]:g} apart, and the columns {graph.spacing[1]:g}. Resample other '
            'images to that first, or export with their --spacing.'
        )
    if graph.scaling is not None and graph.scaling.window is None:
        notes.append(
            "ScaleIntensity's window is 'auto', so it is found over the whole batch. Pass one "
            'image at a time, or all the slices of one volume together.'
        )
    if graph.scaling is not None and graph.loader.nodata is None:
        notes.append("A file's own mark for no-data cannot go inside. Pass NaN in its place.")
    if trained.model.out_channels == 1:
        threshold = getattr(trained.model.decode_head, 'threshold', 0.5)
        notes.append(f'mmseg takes the second class where its softmax is above {threshold}.')
    return notes


def _sizes(trained: TrainedModel) -> list[tuple[int, int]]:
    """The training crop, to trace at; then a wide size and a tall one, of no round length."""
    height, width = getattr(trained.model.data_preprocessor, 'size', None) or (128, 128)
    wide = int(0.9 * height) | 1, int(1.3 * width) // 4 * 4 + 2
    tall = int(1.4 * height) // 8 * 8 + 4, int(0.8 * width) | 1
    return [(height, width), wide, tall]


def _refusal(fault: str, size: Size | None, usual: Size) -> ValueError:
    if size:
        return ValueError(f'{fault} Nothing was written. `softsl export --plain` needs no ONNX.')
    cure = 'Nothing was written. If the model cannot take every size, export it for one: '
    return ValueError(Message(f'{fault} {cure}', Option('size', list(usual)), '.'))


def export_onnx(
    trained: TrainedModel, size: Size | None = None, spacing: Sequence[float] | None = None
) -> Exported:
    """For a model on the CPU. With a `size`, as height and width, the file takes no other."""
    onnx, onnxruntime = _libraries()
    check_spacing(spacing)
    graph = Graph(trained, spacing)
    usual, *others = _sizes(trained)
    if size:
        check_size(*size)
    examples = [_example(graph, n, each) for n, each in zip((2, 1), [size] * 2 if size else others)]
    try:
        proto = onnx.load_from_string(_traced(graph, _example(graph, 1, size or usual), bool(size)))
    except Exception as error:  # a model's own code runs here
        raise _refusal(
            f'torch cannot export this model ({first_line(error)}).', size, usual
        ) from error

    lengths = proto.graph.output[0].type.tensor_type.shape.dim
    for length, value in zip(lengths[1:], (trained.num_classes, *(size or ()))):
        length.dim_value = value
    notes = _notes(trained, graph, size)
    facts: dict = dict(classes=trained.classes, palette=trained.palette, notes=notes)
    if trained.record:
        facts[KEY] = trained.record.as_dict()
    onnx.helper.set_model_props(proto, {name: json.dumps(each) for name, each in facts.items()})
    proto.producer_name, proto.producer_version = 'mmseg-softsl', __version__
    content = proto.SerializeToString()

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    session, differences = None, {}
    for images in examples:
        shape = tuple(images.shape[2:])
        where = f'At height {shape[0]} and width {shape[1]},'
        try:
            expected = _predicted(trained, graph, images)
            session = session or onnxruntime.InferenceSession(
                content, options, providers=['CPUExecutionProvider']
            )
            (found,) = session.run(None, dict(image=images.numpy()))
            differences[shape] = float(np.abs(found - expected).max())
        except Exception as error:  # onnxruntime's errors share no other base
            raise _refusal(
                f'{where} the model fails ({first_line(error)}).', size, usual
            ) from error
        # About each class's own mean, so that a large bias cannot excuse a shifted picture.
        spread = np.ptp(expected - expected.mean((0, 2, 3), keepdims=True))
        if not differences[shape] <= _TOLERANCE * spread + 1e-5 * np.abs(expected).max():
            fault = f"{where} the export's logits are {differences[shape]:.2g} off `predict`'s."
            raise _refusal(fault, size, usual)
    return Exported(content, differences, notes)
