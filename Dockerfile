# The service alone: Envoy runs beside it. Mount a config at /etc/cachew/cachew.hcl.
FROM openpolicyagent/opa:1.17.0-static AS opa

FROM node:22-bookworm-slim AS build
WORKDIR /build
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts
COPY . .
# Packing compiles the source, and keeps just the files that the npm package has.
RUN npm pack --silent \
  && tar -xzf cachew-envoy-*.tgz \
  && npm prune --omit=dev --ignore-scripts \
  && mv node_modules package/

FROM node:22-bookworm-slim
# git keeps mirrors, tar and zstd pack snapshots, and tini reaps the processes that git leaves behind.
RUN apt-get update \
  && apt-get install -y --no-install-recommends ca-certificates git tar tini zstd \
  && rm -rf /var/lib/apt/lists/*
COPY --from=opa /opa /usr/local/bin/opa
COPY --from=build /build/package /opt/cachew
# A new Docker volume takes its owner from the folder that it covers. The last four are docker-compose.yml's.
RUN ln -s /opt/cachew/dist/bin/cachew.cjs /usr/local/bin/cachew \
  && install -d -o 1000 -g 1000 -m 700 /var/lib/cachew /var/lib/cachew-secrets /var/lib/cachew-envoy /var/lib/cachew-redis /var/lib/cachew-ca
ENV NODE_ENV=production CACHEW_CONFIG=/etc/cachew/cachew.hcl
# A number, so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /var/lib/cachew
EXPOSE 9001 9002
ENTRYPOINT ["tini", "--", "cachew"]
CMD ["serve"]
