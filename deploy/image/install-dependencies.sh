#!/bin/sh
# Installs into /opt/loopline what the Dockerfile's ROLE and EXTRAS need.
set -eu
cd /source
PATH=/opt/loopline/bin:$PATH

has_dds_wheel() {
    [ "$BUILD_DDS" != always ] &&
        pip download --quiet --no-deps --only-binary :all: --dest /tmp --constraint constraints.txt cyclonedds
}

# The binding needs the C library of its own release. So it follows Debian's, and not the pin.
build_dds() {
    headers=$(python -c 'import sysconfig; print(sysconfig.get_path("include"))')
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends gcc libc6-dev cyclonedds-dev \
        $([ -e "$headers/Python.h" ] || echo python3-dev)
    library=$(realpath "/usr/lib/$(gcc -print-multiarch)/libddsc.so")
    package=$(dpkg-query --search "$library" | cut -d: -f1)
    release=$(dpkg-query --show --showformat '${source:Upstream-Version}' "$package")
    echo "$package" > /opt/loopline/debian-packages # for the last stage to install

    # The binding expects this layout, and loads the library from it at run time.
    export CYCLONEDDS_HOME=/opt/loopline/cyclonedds
    mkdir -p $CYCLONEDDS_HOME/bin $CYCLONEDDS_HOME/include $CYCLONEDDS_HOME/lib
    ln -s "/usr/lib/$(gcc -print-multiarch)/$(readlink "${library%%.so*}.so")" $CYCLONEDDS_HOME/lib/libddsc.so
    sed -i "s/^cyclonedds==.*/cyclonedds==$release/" constraints.txt
    export PIP_NO_BINARY=cyclonedds
}

python deploy/image/requirements.py "$ROLE" "$EXTRAS" > requirements.txt
if grep -q '^cyclonedds' requirements.txt && ! has_dds_wheel; then
    build_dds
fi
pip install --no-compile --constraint constraints.txt --requirement requirements.txt
