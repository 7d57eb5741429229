_base_ = ['mmseg::_base_/default_runtime.py', 'mmseg::_base_/schedules/schedule_20k.py']
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(type='SegDataPreProcessor', mean=[128] * 3, std=[32] * 3, size=(32, 32)),
    backbone=dict(
        type='UNet', base_channels=4, num_stages=1, strides=(1,), enc_num_convs=(1,),
        dec_num_convs=(), downsamples=(), enc_dilations=(1,), dec_dilations=(),
    ),
    decode_head=dict(
        type='FCNHead', in_channels=4, channels=4, num_convs=0, concat_input=False, num_classes=4,
        dropout_ratio=0,
    ),
    test_cfg=dict(mode='whole'),
)
load, pack = [dict(type='LoadImageFromFile'), dict(type='LoadAnnotations')], dict(type='PackSegInputs')
augment = [
    dict(type='RandomResize', scale=(32, 32), ratio_range=(1.0, 1.5), keep_ratio=True),
    dict(type='RandomCrop', crop_size=(32, 32), cat_max_ratio=0.75),
]
dataset = dict(
    type='BaseSegDataset',
    img_suffix='.png',
    data_prefix=dict(img_path='images', seg_map_path='masks'),
    metainfo=dict(classes=['a', 'b', 'c', 'd'], palette=[[60 * n] * 3 for n in range(4)]),
)
train_dataloader = dict(
    batch_size=2, sampler=dict(type='InfiniteSampler'), dataset=dict(dataset, pipeline=[*load, *augment, pack])
)
test_dataloader = dict(sampler=dict(type='DefaultSampler', shuffle=False), dataset=dict(dataset, pipeline=[*load, pack]))
test_evaluator, val_cfg = dict(type='IoUMetric'), None
optim_wrapper = dict(optimizer=dict(lr=0.3))
train_cfg = dict(max_iters=4)
default_hooks = dict(logger=dict(interval=1))
randomness = dict(seed=0)
