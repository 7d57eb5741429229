# The paper's DeepLabV3+, shrunk to four minutes on a CPU. See docs/paper.md.
_base_ = '../softsl/deeplabv3plus_r101_voc_scribble.py'
model = dict(
    pretrained='hf://timm/resnet50.a1_in1k',
    data_preprocessor=dict(size=(129, 129)),
    # Frozen filters cannot adapt to multi-grid rates, and a crop has only 9×9 features.
    backbone=dict(type='ResNet', depth=50, frozen_stages=4, multi_grid=None),
    decode_head=dict(
        channels=64,
        c1_channels=12,
        dilations=(1, 2, 3, 4),
        dropout_ratio=0,
        # From mmseg's 0.01, which suits 512 channels, the rare classes take too long to appear.
        init_cfg=dict(type='Normal', std=64**-0.5, override=dict(name='conv_seg')),
    ),
)
train_pipeline = _base_.train_dataloader.dataset.pipeline
train_pipeline[2].update(scale=(1024, 160), ratio_range=(0.8, 1.25))
train_pipeline[3].crop_size = (129, 129)
test_pipeline = _base_.test_pipeline
test_pipeline[1] = dict(type='Resize', scale=(1024, 160), keep_ratio=True)
voc21 = dict(
    _base_.voc, _delete_=True, data_root='data/study/voc21', how_to_get='See docs/paper.md.'
)
train_folders = dict(img_path='images/train', seg_map_path='scribbles/train')
val_folders = dict(img_path='images/val', seg_map_path='masks/val')
train_dataloader = dict(
    batch_size=8,
    num_workers=0,
    persistent_workers=False,
    dataset=dict(voc21, data_prefix=train_folders, pipeline=train_pipeline),
)
val_dataloader = test_dataloader = dict(
    num_workers=0,
    persistent_workers=False,
    dataset=dict(voc21, data_prefix=val_folders, pipeline=test_pipeline),
)
# The parent's SGD is set for 105,820 iterations, and would hardly begin in these few.
optim_wrapper = dict(
    type='AmpOptimWrapper',
    optimizer=dict(_delete_=True, type='AdamW', lr=0.001, weight_decay=0.01),
    paramwise_cfg=dict(custom_keys=dict(conv_seg=dict(lr_mult=40))),
)
param_scheduler = [dict(type='PolyLR', power=0.9, by_epoch=False)]
train_cfg = dict(max_iters=600)
