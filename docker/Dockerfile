# docker build -f docker/Dockerfile -t gpe .
# docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/work" gpe gpe solve harmonic --out run
#
# A base that has DOLFINx already, such as dolfinx/dolfinx:v0.11.0, is used as it is.
ARG BASE=debian:13-slim
FROM ${BASE}

COPY . /opt/gpe_dolfinx
ENV GPE_CACHE_DIR=/opt/gpe_cache
RUN sh /opt/gpe_dolfinx/docker/install.sh

# Any user may run the image; what its cache lacks is compiled into the user's home, or without one
# into a temporary folder.
ENV PATH=/opt/gpe_venv/bin:${PATH}
USER gpe
WORKDIR /work
ENTRYPOINT []
CMD ["gpe", "--help"]
