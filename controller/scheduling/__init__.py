"""What the radio sends in each fading block when it has a code: who is served, with which beams, and in which mode.

It works on gains and SINRs, and never on samples. The radio sends by it, and predictions run it to see what a formula
cannot: padding, and the choice of users by their present channels.
"""
