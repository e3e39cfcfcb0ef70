# docker build -t fracfem .
# mkdir -p output && docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/out" fracfem
# DOLFINx's wheel exists for x86-64 only, so other machines must emulate it.
# hadolint ignore=DL3029
FROM --platform=linux/amd64 debian:13-slim

WORKDIR /opt/fracfem
COPY . .
# The set-up script chooses the other packages, and Debian keeps no old versions to pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates make \
    && PIP_NO_CACHE_DIR=1 make setup \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 fracfem \
    && install -d -o fracfem /out

USER 1000
# Any --user can keep compiled forms and fonts here.
ENV HOME=/tmp
VOLUME /out
CMD ["make", "paper", "OUT=/out"]
