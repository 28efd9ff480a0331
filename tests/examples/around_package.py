"""Runs the example in the package's docstring, whose file is the argument."""

import multiprocessing
import runpy
import sys

import libshm

frame = runpy.run_path(sys.argv[1], {"libshm": libshm})["frame"]
assert frame.shape == (1080, 1920) and not frame.any()

worker = multiprocessing.get_context("fork").Process(target=frame.fill, args=[7])
worker.start()
worker.join()
assert (frame == 7).all()
