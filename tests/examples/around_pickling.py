"""Runs the manual's example of saving a model, whose file is the argument."""

import io
import pickle
import runpy
import sys

import libshm

model = libshm.attach().array(100_000)
file = io.BytesIO()
runpy.run_path(sys.argv[1], {"libshm": libshm, "pickle": pickle, "model": model, "file": file})
model[0] = 1

saved = pickle.loads(file.getvalue())
assert saved.shape == model.shape and saved[0] == 0 and not libshm.is_shared(saved)

message = pickle.dumps(model)
assert len(message) < 4000, "the data was copied"
assert pickle.loads(message)[0] == 1
