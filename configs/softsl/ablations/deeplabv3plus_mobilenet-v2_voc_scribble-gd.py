_base_ = '../deeplabv3plus_mobilenet-v2_voc_scribble.py'
loss = dict(type='DirectPottsLoss', eta=0.3, lam=6.0, potts='q', bandwidth=9)
balance = dict(reduction='capped', max_ratio=3, caution=0)
model = dict(decode_head=dict(loss_decode=dict(loss, _delete_=True, **balance, warmup=0.5, ramp=0)))
