# One image for every service. From the repository's root:
#   docker buildx build --platform linux/amd64,linux/arm64 -f deploy/Dockerfile -t loopline .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
COPY . /source
# EXTRAS=[sensors] adds the vendors' SDKs and DDS, for live input.
ARG EXTRAS=""
RUN python3 -m venv /opt/loopline \
 && /opt/loopline/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source${EXTRAS}"

FROM ${BASE}
COPY --from=build /opt/loopline /opt/loopline
ENV PATH=/opt/loopline/bin:$PATH LOOPLINE_CACHE_DIR=/var/cache/loopline LOOPLINE_LOG__FORMAT=json
# Group 0 may write too, so that the image also runs under the user who owns the keys.
RUN useradd --uid 10001 --gid 0 --no-create-home loopline \
 && install -d -o 10001 -g 0 -m 775 /var/cache/loopline /var/lib/loopline
USER 10001
# Machine code is for one kind of CPU. On another, a service compiles again before it reports ready.
RUN loopline compile && chmod -R g+rwX /var/cache/loopline
WORKDIR /var/lib/loopline
ENTRYPOINT ["loopline"]
