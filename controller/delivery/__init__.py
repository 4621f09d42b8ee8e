"""One round: its passes and runs, the links, and its time.

A *request* is one user asking for one file, and a *round* has at most one request for each user. A delivery rule gives
each request a pass number. Number 0 is a *broadcast*, which sends a file uncoded, once for all who ask. Requests with
the same higher number share a *pass*, which goes through every *slot*: a set of cache states whose users can cancel
one another's subfiles. Within a slot, the users of one state are cut into *runs*. A run's users are sent at the same
time, over as many lanes as its scarcest file has *holders*, the transmitters that hold it.

Airtime is in files: the time that one file of the mean requested size takes on one stream.
"""
