"""HEKA PatchMaster files, by the layout that HEKA publishes for its formats 9 and 1000.

records    the fields that are used, and the trees of records that hold them
stimulus   what an amplifier was commanded, from the pulse generator's segments
reader     a frame for each amplifier in each sweep
"""
