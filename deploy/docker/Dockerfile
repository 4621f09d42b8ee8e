# From the root of the checkout: docker build -f deploy/docker/Dockerfile -t cachecast:local .
# The base needs Python 3.11 or later, as python3, with venv.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
WORKDIR /src
COPY pyproject.toml hatch_build.py README.md ./
COPY cachecast cachecast
COPY controller controller
COPY protocol protocol
COPY transmitter_agent transmitter_agent
RUN python3 -m venv /opt/cachecast && /opt/cachecast/bin/pip install --no-cache-dir .

FROM ${BASE}
COPY --from=build /opt/cachecast /opt/cachecast
# Open to any user, so that Compose can run it as whoever owns the keys.
RUN useradd --uid 10001 --no-create-home cachecast && install -d -m 1777 /var/lib/cachecast
ENV PATH=/opt/cachecast/bin:$PATH
USER 10001
WORKDIR /var/lib/cachecast
ENTRYPOINT ["cachecast"]
CMD ["--help"]
