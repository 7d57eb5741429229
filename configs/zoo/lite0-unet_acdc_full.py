# The reference: cross-entropy on the full masks of the same patients.
_base_ = './lite0-unet_acdc_scribble-ce.py'
train_dataloader = dict(dataset=dict(key='label'))
