_base_ = 'base.py'
custom_imports = dict(imports=['mmseg_softsl'])

_base_.model.decode_head.loss_decode = dict(type='SoftSelfLabelingLoss')

train_dataloader = dict(
    dataset=dict(
        _delete_=True,
        type='ScribbleDataset',
        data_prefix=dict(img_path='images', seg_map_path='/tmp/stored/converted'),
        metainfo=dict(
            classes=['a', 'b', 'c', 'd'],
            palette=[[0, 0, 0], [60, 60, 60], [120, 120, 120], [180, 180, 180]],
        ),
        pipeline=[
            dict(type='LoadImageFromFile'),
            dict(type='LoadScribbles'),
            dict(
                type='RandomResize',
                scale=(32, 32),
                ratio_range=(1.0, 1.5),
                keep_ratio=True,
                resize_type='ScribbleResize',
            ),
            dict(type='ScribbleCrop', crop_size=(32, 32)),
            dict(type='PackSegInputs'),
        ],
    ),
)
