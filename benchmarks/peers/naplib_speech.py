"""naplib's speech data, prepared as in its tutorial, and its elastic net on them."""

import os
import sys
import time

import naplib
import numpy as np
from scipy.signal import resample
from sklearn.linear_model import ElasticNet
from threadpoolctl import threadpool_limits

given = np.load(sys.argv[1])
data = naplib.io.load_speech_task_data()
responses = naplib.preprocessing.normalize(data=data, field="resp")[:9]
stimuli = [resample(trial["aud"], 32, axis=1) for trial in data][:9]

estimator = ElasticNet(float(given["alpha"]), l1_ratio=float(given["l1_ratio"]))
model = naplib.encoding.TRF(0, 0.3, 100, estimator, int(given["n_jobs"]), show_progress=False)
began, cpu_before = time.perf_counter(), sum(os.times()[:4])
with threadpool_limits(1):  # it spreads the channels over processes
    model.fit(X=stimuli, y=responses)
np.savez(
    sys.argv[2],
    seconds=[time.perf_counter() - began, sum(os.times()[:4]) - cpu_before],
    coef=model.coef_.transpose(1, 2, 0),
    stimulus=np.concatenate(stimuli),
    response=np.concatenate(responses),
    lengths=[len(trial) for trial in stimuli],
)
