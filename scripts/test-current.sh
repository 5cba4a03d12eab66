#!/usr/bin/env bash
# Runs the tests that need a broker on the newest RabbitMQ that Debian has, under Node 26. Arguments go to Vitest, in
# place of the two folders.
set -euo pipefail
cd "$(dirname "$0")/.."

NODE_VERSION=26.10.0
# The npm package `node` installs this package, but needs an install script to do so.
package=node-linux-$(node -p process.arch)
folder=${XDG_CACHE_HOME:-$HOME/.cache}/stashbridge/node-$NODE_VERSION
[[ -x $folder/node_modules/$package/bin/node ]] ||
  npm install --prefix "$folder" --no-save --ignore-scripts --no-audit --no-fund "$package@$NODE_VERSION"

TEST_RABBITMQ_SERVER=${TEST_RABBITMQ_SERVER:-$(scripts/get-rabbitmq.sh)}
export TEST_RABBITMQ_SERVER PATH=$folder/node_modules/$package/bin:$PATH
echo "Node $(node --version)"
(($#)) || set -- test/broker test/cluster
exec node node_modules/vitest/vitest.mjs run "$@"
