# The image of every service, or with ROLE=robot a smaller one for a robot's. From the repository's root:
#   docker buildx build --platform linux/amd64,linux/arm64 -f deploy/Dockerfile -t loopline .
# BASE is a Debian with Python 3.11 or later, and its venv module.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS dependencies
RUN apt-get update -qq && apt-get install -y -qq --no-install-recommends binutils && python3 -m venv /opt/loopline
COPY pyproject.toml constraints.txt /source/
COPY deploy/image /source/deploy/image
ARG ROLE=all
# For live input: [velodyne], [ros2], or [sensors] for both.
ARG EXTRAS=""
# cyclonedds is built where it has no wheel, as on ARM. With `always` it is built anyway.
ARG BUILD_DDS=auto
RUN sh /source/deploy/image/install-dependencies.sh && sh /source/deploy/image/trim.sh

FROM dependencies AS product
COPY . /source
RUN /opt/loopline/bin/pip install --no-deps --root /product /source

# Loopline has a layer of its own, so that a robot which is updated need not fetch the dependencies again.
FROM ${BASE} AS installed
COPY --from=dependencies /opt/loopline /opt/loopline
# Group 0 may write too, so that the image also runs under the user who owns the keys.
RUN if [ -s /opt/loopline/debian-packages ]; then \
      apt-get update -qq \
      && xargs apt-get install -y -qq --no-install-recommends < /opt/loopline/debian-packages \
      && apt-get clean && rm -rf /var/lib/apt/lists/*; \
    fi \
 && useradd --uid 10001 --gid 0 --no-create-home loopline \
 && install -d -o 10001 -g 0 -m 775 /var/cache/loopline /var/cache/loopline/maps /var/lib/loopline
COPY --from=product /product/opt/loopline /opt/loopline
ENV PATH=/opt/loopline/bin:$PATH LOOPLINE_CACHE_DIR=/var/cache/loopline LOOPLINE_LOG__FORMAT=json
USER 10001
WORKDIR /var/lib/loopline
ENTRYPOINT ["loopline"]

FROM installed
ARG ROLE=all
# Machine code is for one kind of CPU. On another, a service compiles again before it reports ready.
RUN loopline compile $([ "$ROLE" = robot ] && echo --robot) && chmod -R g+rwX /var/cache/loopline
# The user has no home, so the spool goes to /var/lib/loopline unless a setting says otherwise.
ENV XDG_STATE_HOME=/var/lib
