#!/bin/sh
# Takes out of /opt/loopline what no service loads: the libraries' own tests, sample data and symbols.
set -eu
cd /opt/loopline/lib/python3*/site-packages

find . -type d -name tests -prune -exec rm -r {} +
rm -rf gtsam/Data gtsam/examples

# strip can break a library that patchelf has rewritten, which is how a wheel bundles one or points to one.
find . -type f -name '*.so' -size +1M ! -path '*.libs/*' | while read -r library; do
    readelf --dynamic "$library" | grep -q -E 'RPATH|RUNPATH' || strip --strip-unneeded "$library"
done

# The image's user cannot write bytecode, and without it each start would parse every module.
/opt/loopline/bin/python -m compileall -q -j 0 .
