"""Works out a source's layouts, units, clocks and extrinsics, and converts its readings."""
