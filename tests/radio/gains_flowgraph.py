"""A lab's flowgraph for examples/gnuradio/relay_gains.py. It runs under GNU Radio's Python until its input ends.

Arguments: a port, then each user's a. It prints each user's mean output power for every 20,000 samples, as JSON.
"""

import json
import sys
import threading
from xmlrpc.server import SimpleXMLRPCServer

import numpy as np
from gnuradio import analog, blocks, gr

BLOCK = 20_000


class PowerMeter(gr.sync_block):
    def __init__(self, users):
        super().__init__("power meter", in_sig=[np.float32] * users, out_sig=None)

    def work(self, inputs, outputs):
        for energies in zip(*inputs, strict=True):
            print(json.dumps([float(energy) / BLOCK for energy in energies]), flush=True)
        return len(inputs[0])


class Lab(gr.top_block):
    def __init__(self, snrs):
        super().__init__()
        self.meter = PowerMeter(len(snrs))
        for index, a in enumerate(snrs):
            heard, gain = blocks.add_cc(), blocks.multiply_const_cc(1.0)
            self.connect(analog.sig_source_c(1, analog.GR_COS_WAVE, 0.1, a**0.5), (heard, 0))
            self.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, index + 1), (heard, 1))
            self.connect(heard, blocks.throttle(gr.sizeof_gr_complex, 10 * BLOCK), gain)
            self.connect(gain, blocks.complex_to_mag_squared(), blocks.integrate_ff(BLOCK), (self.meter, index))
            setattr(self, f"set_gain_{index}", gain.set_k)
            setattr(self, f"get_gain_{index}", lambda gain=gain: gain.k().real)


if __name__ == "__main__":
    lab = Lab([float(a) for a in sys.argv[2:]])
    # These three lines are what the Companion makes of an XMLRPC Server block.
    server = SimpleXMLRPCServer(("127.0.0.1", int(sys.argv[1])), allow_none=True, logRequests=False)
    server.register_instance(lab)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.start()
    sys.stdin.read()
    lab.stop()
