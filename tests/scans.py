"""A small scan with two strokes, written as other tools write it, without any code of ours."""

import nibabel
import nrrd
import numpy as np
import pydicom
from pydicom.dataset import FileMetaDataset

CLASSES = ['background', 'liver']
SCAN = np.random.default_rng(0).integers(-900, 900, (32, 48, 6)).astype(np.int16)  # ITK's order
DRAWN = np.full(SCAN.shape, 255, np.uint8)
DRAWN[6:14, 3:5, 1:3], DRAWN[8:18, 42:45, 1:4] = 0, 1
ON_ZERO = DRAWN + np.uint8(1)  # 0 is the canvas, and the classes count from 1
# From indices to left, posterior, superior; oblique, so that no axis can stand in for another.
LPS = np.array([[0.3, -0.64, 0, 30], [0.4, 0.48, 0, -20], [0, 0, 3, 9], [0, 0, 0, 1]])
RAS = np.diag([-1, -1, 1, 1]) @ LPS


def shifted(*offset):
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def save_nifti(path, values, affine=RAS):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    return path


def save_nrrd(path, values, affine=LPS, segments=()):
    """Each segment is a name, a layer and a value. Layers are a first, fourth axis."""
    path.parent.mkdir(parents=True, exist_ok=True)
    layered = values.ndim - 3
    fields = {
        'space': 'left-posterior-superior',
        'kinds': ['list'] * layered + ['domain'] * 3,
        'space directions': np.vstack([np.full((layered, 3), np.nan), affine[:3, :3].T]),
        'space origin': affine[:3, 3],
    }
    nrrd.write(str(path), values, fields)
    lines = ''.join(
        f'\nSegment{n}_Name:={name}'
        + ('' if value is None else f'\nSegment{n}_Layer:={layer}\nSegment{n}_LabelValue:={value}')
        for n, (name, layer, value) in enumerate(segments)
    )
    path.write_bytes(path.read_bytes().replace(b'\n\n', f'{lines}\n\n'.encode(), 1))
    return path


def save_dicom(path, index=0, slope=1, **tags):
    """A slice of the scan as CT, which stores it without a sign."""
    file = pydicom.Dataset()
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    directions = LPS[:3, :2] / np.linalg.norm(LPS[:3, :2], axis=0)
    usual = dict(
        SOPClassUID=pydicom.uid.CTImageStorage,
        SOPInstanceUID=f'1.2.3.{index}',
        SeriesInstanceUID='1.2.4',
        Modality='CT',
        InstanceNumber=9 - index,
        ImagePositionPatient=(LPS @ (0, 0, index, 1))[:3].tolist(),
        ImageOrientationPatient=directions.T.ravel().round(6).tolist(),
        PixelSpacing=[0.8, 0.5],  # between rows, then between columns
        Rows=48,
        Columns=32,
        SamplesPerPixel=1,
        PhotometricInterpretation='MONOCHROME2',
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        RescaleSlope=slope,
        RescaleIntercept=-1024 * slope,
        PixelData=(SCAN[..., index].T + 1024).astype('<u2').tobytes(),
    )
    file.update({name: value for name, value in {**usual, **tags}.items() if value is not None})
    file.file_meta.MediaStorageSOPClassUID = file.SOPClassUID
    file.file_meta.MediaStorageSOPInstanceUID = file.SOPInstanceUID
    path.parent.mkdir(parents=True, exist_ok=True)
    if pydicom.__version__ < '3':  # the last for Python 3.8
        file.is_little_endian, file.is_implicit_VR = True, False
        file.save_as(path, write_like_original=False)
    else:
        file.save_as(path, enforce_file_format=True)
    return path


def save_series(folder, suffix='.dcm', **tags):
    """Neither the names nor the instance numbers are in the slices' order."""
    for index, name in enumerate('dafbec'):
        save_dicom(folder / f'{name}{suffix}', index, **tags)
    return folder
