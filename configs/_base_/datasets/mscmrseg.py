# MSCMRseg as it lies in a clone of github.com/BWGZK/CycleMix, resized to 1 mm a pixel.
_base_ = './heart_mri.py'
load = [dict(type='LoadImage'), dict(type='ScaleIntensity')]
resize = dict(type='ResizeToSpacing', spacing=1.0)
train_pipeline = [*load, _base_.labels, resize, *_base_.augment, _base_.pack]
val_pipeline = [*load, resize, _base_.labels, _base_.pack]
test_pipeline = [*load, resize, _base_.pack]
tta_pipeline = [*load, resize, _base_.tta_steps]
files = dict(data_root='data/CycleMix/MSCMR_dataset', img_suffix='.nii.gz')
train_dataloader = dict(
    dataset=dict(
        files,
        data_prefix=dict(img_path='train/images', seg_map_path='train/labels'),
        seg_map_suffix='_scribble.nii.gz',
        pipeline=train_pipeline,
    )
)
val_dataloader = dict(
    dataset=dict(
        files,
        data_prefix=dict(img_path='val/images', seg_map_path='val/labels'),
        seg_map_suffix='_manual.nii.gz',
        pipeline=val_pipeline,
    )
)
test_dataloader = dict(
    dataset=dict(
        val_dataloader['dataset'],
        data_prefix=dict(img_path='TestSet/images', seg_map_path='TestSet/labels'),
        axes='YXZ',  # vouches for subject43's mask, whose header has lost its orientation
    )
)
