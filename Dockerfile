# docs/operations.md says how to use this image, and how much of it the tests run.
FROM node:24-slim AS build
WORKDIR /src
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json rollup.config.js ./
COPY protocol protocol
COPY server server
COPY client client
RUN npm run build:command && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:24-slim
WORKDIR /opt/ebbd
COPY package.json LICENSE ./
COPY --from=build /src/node_modules node_modules
COPY --from=build /src/dist dist
RUN chmod 755 dist/server/cli/main.js \
  && ln -s /opt/ebbd/dist/server/cli/main.js /usr/local/bin/ebbd \
  && mkdir -m 700 /data \
  && chown 1000:1000 /data

# This is the base image's user "node". Kubernetes can check runAsNonRoot only against a number.
USER 1000:1000
WORKDIR /data
VOLUME /data

# With this address the server refuses to start until it has a password. Metrics have no TLS, so they stay inside.
ENV EBBD_BIND=0.0.0.0 EBBD_PORT=6389 EBBD_DIR=/data EBBD_METRICS_BIND=127.0.0.1 EBBD_METRICS_PORT=9389
# These options shorten Node's pauses. See Settings in docs/operations.md.
ENV NODE_OPTIONS="--v8-pool-size=1 --max-semi-space-size=4"
EXPOSE 6389

HEALTHCHECK --interval=10s --timeout=5s --start-period=2m CMD ["node", "-e", \
  "fetch(`http://127.0.0.1:${process.env.EBBD_METRICS_PORT}/readyz`).then(({ ok }) => process.exit(ok ? 0 : 1))"]

# No shell stands between, so the server itself gets SIGTERM.
ENTRYPOINT ["ebbd"]
CMD ["serve"]
