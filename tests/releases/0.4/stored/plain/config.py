default_scope = 'mmseg'
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(
        type='SegDataPreProcessor',
        mean=[128, 128, 128],
        std=[32, 32, 32],
        size=(32, 32),
    ),
    backbone=dict(
        type='UNet',
        base_channels=4,
        num_stages=1,
        strides=(1,),
        enc_num_convs=(1,),
        dec_num_convs=(),
        downsamples=(),
        enc_dilations=(1,),
        dec_dilations=(),
    ),
    decode_head=dict(
        type='FCNHead',
        in_channels=4,
        channels=4,
        num_convs=0,
        concat_input=False,
        num_classes=4,
        dropout_ratio=0,
        loss_decode=dict(type='CrossEntropyLoss'),
    ),
    test_cfg=dict(mode='whole'),
)
test_pipeline = [dict(type='LoadImageFromFile'), dict(type='PackSegInputs')]
test_dataloader = dict(
    dataset=dict(
        type='BaseSegDataset',
        metainfo=dict(
            classes=['a', 'b', 'c', 'd'],
            palette=[[0, 0, 0], [60, 60, 60], [120, 120, 120], [180, 180, 180]],
        ),
        pipeline=test_pipeline,
    ),
)
visualizer = dict(type='SegLocalVisualizer', name='visualizer')
