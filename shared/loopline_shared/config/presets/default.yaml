# The default preset changes nothing: the defaults are the combination that measures best.
