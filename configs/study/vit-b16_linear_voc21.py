# The paper's ViT with its linear head, shrunk to two minutes on a CPU. See docs/paper.md.
_base_ = '../softsl/vit-b16_linear_voc_scribble.py'
model = dict(
    data_preprocessor=dict(size=(128, 128)),
    backbone=dict(img_size=224, frozen_exclude=['layers.11.']),  # only the last layer trains
    test_cfg=dict(_delete_=True, mode='whole'),
)
train_pipeline = _base_.train_dataloader.dataset.pipeline
train_pipeline[2].update(scale=(1024, 160), ratio_range=(0.8, 1.25))
train_pipeline[3].crop_size = (128, 128)
test_pipeline = _base_.test_pipeline
test_pipeline[1] = dict(type='Resize', scale=(1024, 160), keep_ratio=True)
voc21 = dict(
    _base_.voc, _delete_=True, data_root='data/study/voc21', how_to_get='See docs/paper.md.'
)
train_folders = dict(img_path='images/train', seg_map_path='scribbles/train')
val_folders = dict(img_path='images/val', seg_map_path='masks/val')
train_dataloader = dict(
    batch_size=4,
    num_workers=0,
    persistent_workers=False,
    dataset=dict(voc21, data_prefix=train_folders, pipeline=train_pipeline),
)
val_dataloader = test_dataloader = dict(
    num_workers=0,
    persistent_workers=False,
    dataset=dict(voc21, data_prefix=val_folders, pipeline=test_pipeline),
)
# The parent's SGD is set for 52,910 iterations, and would hardly begin in these few.
optim_wrapper = dict(
    type='AmpOptimWrapper',
    optimizer=dict(_delete_=True, type='AdamW', lr=0.0003, weight_decay=0.01),
)
param_scheduler = [dict(type='PolyLR', power=0.9, by_epoch=False)]
train_cfg = dict(max_iters=300)
