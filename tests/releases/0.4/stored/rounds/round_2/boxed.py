augment = [
    dict(
        keep_ratio=True,
        ratio_range=(
            1.0,
            1.5,
        ),
        scale=(
            32,
            32,
        ),
        type='RandomResize'),
    dict(cat_max_ratio=0.75, crop_size=(
        32,
        32,
    ), type='RandomCrop'),
]
classes = [
    'a',
    'b',
    'c',
    'd',
]
custom_imports = dict(imports=[
    'mmseg_softsl',
])
data_root = '/tmp/stored'
dataset = dict(
    data_prefix=dict(img_path='images', seg_map_path='masks'),
    img_suffix='.png',
    metainfo=dict(
        classes=[
            'a',
            'b',
            'c',
            'd',
        ],
        palette=[
            [
                0,
                0,
                0,
            ],
            [
                60,
                60,
                60,
            ],
            [
                120,
                120,
                120,
            ],
            [
                180,
                180,
                180,
            ],
        ]),
    type='BaseSegDataset')
default_hooks = dict(
    checkpoint=dict(
        _scope_='mmseg', by_epoch=False, interval=2000, type='CheckpointHook'),
    logger=dict(
        _scope_='mmseg',
        interval=1,
        log_metric_by_epoch=False,
        type='LoggerHook'),
    param_scheduler=dict(_scope_='mmseg', type='ParamSchedulerHook'),
    sampler_seed=dict(_scope_='mmseg', type='DistSamplerSeedHook'),
    timer=dict(_scope_='mmseg', type='IterTimerHook'),
    visualization=dict(_scope_='mmseg', type='SegVisualizationHook'))
default_scope = 'mmseg'
env_cfg = dict(
    cudnn_benchmark=True,
    dist_cfg=dict(backend='nccl'),
    mp_cfg=dict(mp_start_method='fork', opencv_num_threads=0))
launcher = 'none'
load = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadAnnotations'),
]
load_from = 'rounds/iter_4.pth'
log_level = 'INFO'
log_processor = dict(by_epoch=False)
model = dict(
    backbone=dict(
        base_channels=4,
        dec_dilations=(),
        dec_num_convs=(),
        downsamples=(),
        enc_dilations=(1, ),
        enc_num_convs=(1, ),
        num_stages=1,
        strides=(1, ),
        type='UNet'),
    data_preprocessor=dict(
        mean=[
            128,
            128,
            128,
        ],
        size=(
            32,
            32,
        ),
        std=[
            32,
            32,
            32,
        ],
        type='SegDataPreProcessor'),
    decode_head=dict(
        channels=4,
        concat_input=False,
        dropout_ratio=0,
        in_channels=4,
        loss_decode=dict(ramp=0, type='SoftSelfLabelingLoss', warmup=0),
        num_classes=4,
        num_convs=0,
        type='FCNHead'),
    test_cfg=dict(mode='whole'),
    type='EncoderDecoder')
optim_wrapper = dict(
    _scope_='mmseg',
    clip_grad=None,
    optimizer=dict(lr=0.06, momentum=0.9, type='SGD', weight_decay=0.0005),
    type='OptimWrapper')
optimizer = dict(
    _scope_='mmseg', lr=0.01, momentum=0.9, type='SGD', weight_decay=0.0005)
pack = dict(type='PackSegInputs')
palette = [
    (
        36,
        119,
        242,
    ),
    (
        242,
        36,
        59,
    ),
    (
        36,
        242,
        74,
    ),
    (
        134,
        36,
        242,
    ),
]
param_scheduler = [
    dict(
        _scope_='mmseg',
        begin=0,
        by_epoch=False,
        end=5000,
        eta_min=2e-05,
        power=0.9,
        type='PolyLR'),
]
randomness = dict(seed=0)
resume = False
test_cfg = None
test_dataloader = None
test_evaluator = None
test_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='PackSegInputs'),
]
train_cfg = dict(
    _scope_='mmseg', max_iters=1, type='IterBasedTrainLoop', val_interval=1)
train_dataloader = dict(
    batch_size=2,
    dataset=dict(
        data_prefix=dict(box_path='boxes', img_path='images'),
        data_root='/tmp/stored',
        metainfo=dict(
            classes=[
                'a',
                'b',
                'c',
                'd',
            ],
            palette=[
                (
                    36,
                    119,
                    242,
                ),
                (
                    242,
                    36,
                    59,
                ),
                (
                    36,
                    242,
                    74,
                ),
                (
                    134,
                    36,
                    242,
                ),
            ]),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadScribbles'),
            dict(
                keep_ratio=True,
                ratio_range=(
                    1.0,
                    1.5,
                ),
                resize_type='ScribbleResize',
                scale=(
                    32,
                    32,
                ),
                type='RandomResize'),
            dict(crop_size=(
                32,
                32,
            ), type='ScribbleCrop'),
            dict(type='PackSegInputs'),
        ],
        type='BoxDataset',
        unboxed=[
            'a',
        ]),
    sampler=dict(type='InfiniteSampler'))
train_pipeline = [
    dict(type='LoadImageFromFile'),
    dict(type='LoadScribbles'),
    dict(
        keep_ratio=True,
        ratio_range=(
            1.0,
            1.5,
        ),
        resize_type='ScribbleResize',
        scale=(
            32,
            32,
        ),
        type='RandomResize'),
    dict(crop_size=(
        32,
        32,
    ), type='ScribbleCrop'),
    dict(type='PackSegInputs'),
]
tta_model = dict(_scope_='mmseg', type='SegTTAModel')
val_cfg = None
val_dataloader = None
val_evaluator = None
vis_backends = [
    dict(_scope_='mmseg', type='LocalVisBackend'),
]
visualizer = dict(
    _scope_='mmseg',
    type='SegLocalVisualizer',
    vis_backends=[
        dict(type='LocalVisBackend'),
    ])
work_dir = 'rounds/round_2'
