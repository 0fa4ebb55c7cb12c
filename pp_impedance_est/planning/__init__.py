"""What can be connected, under the demand and the source voltage of the readings.

1. `limits`: each customer's lowest and highest allowed voltage.
2. `study`: a part's power flow at every step, with draws of all that is uncertain in it.
3. `voltage`: the power x that a customer can add. To first order, terminal i at step t allows
   x = m_ti / g_i, with its margin m and its drop per watt g. A power flow then refines that.
4. `thermal`: the same for the currents in lines and in the transformer.
5. `headroom`: both together, and what the parts of a circuit pass to each other for them.
6. `requests`, `what_if`: the power flow with several new connections at once.

A *watcher* is a terminal whose voltage must stay within limits. An *outsider* is a watcher in
another part of the circuit.
"""
