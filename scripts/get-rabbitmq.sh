#!/usr/bin/env bash
# Unpacks the RabbitMQ of a newer Debian suite into the user's cache, and prints the path of its rabbitmq-server.
# It installs nothing and needs no root. The first suite that can be had is used: by default sid, and then trixie.
#
#   TEST_RABBITMQ_SERVER=$(scripts/get-rabbitmq.sh) npm test
#   TEST_RABBITMQ_SERVER=$(scripts/get-rabbitmq.sh trixie) npm test
set -euo pipefail

fail() {
  echo "get-rabbitmq: $1" >&2
  exit 1
}

# Downloads rabbitmq-server and all that it depends on. apt is given an empty status file, so it takes nothing as installed.
download() {
  local suite=$1 apt=$2 archive
  archive=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sort -u | sed -n 1p)
  [[ $archive ]] || fail "apt knows no Debian archive; run apt-get update"
  mkdir -p "$apt/lists/partial" "$apt/archives/partial" "$apt/empty"
  touch "$apt/status"
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $archive $suite main" >"$apt/sources.list"
  local options=(
    -qq -o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::Etc::SourceParts=$apt/empty"
    -o "Dir::State::Lists=$apt/lists" -o "Dir::State::Status=$apt/status" -o "Dir::Cache=$apt"
    -o "Dir::Cache::Archives=$apt/archives" -o "APT::Sandbox::User=$(id -un)" -o Acquire::Retries=3
  )
  apt-get "${options[@]}" --error-on=any update
  apt-get "${options[@]}" install --yes --download-only --no-install-recommends rabbitmq-server
}

# Makes the unpacked programs use the unpacked C library and Erlang. The folder cannot be moved afterwards.
relocate() {
  local root=$1 loader libraries program
  loader=$(find "$root/usr/lib" -type f -name 'ld-linux*' -print -quit)
  libraries=$(dirname "$loader")
  while read -r program; do
    patchelf --print-interpreter "$program" &>/dev/null || continue
    patchelf --set-interpreter "$loader" --force-rpath --set-rpath "$libraries" "$program"
  done < <(find "$root/usr/lib/erlang" -type f -perm -u+x)
  find "$root/usr/lib/erlang" -type f -name erl -exec sed -i "s|/usr/lib/erlang|$root&|g" {} +
  find "$root/usr/lib/rabbitmq" -type f -name rabbitmq-defaults \
    -exec sed -i "\$a export PATH=\"$root/usr/lib/erlang/bin:\$PATH\"" {} +
}

unpack() {
  local suite=$1 root=$2 package
  rm -rf "$root"
  download "$suite" "$root/apt"
  for package in "$root"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  dpkg-deb -f "$root"/apt/archives/rabbitmq-server_*.deb Version >"$root/apt-version"
  rm -rf "$root/apt"
  relocate "$root"
  "$root/usr/lib/erlang/bin/erl" -noshell -eval 'crypto:info_lib(), halt().'
  mv "$root/apt-version" "$root/version"
}

for program in apt-get dpkg-deb patchelf; do command -v "$program" >/dev/null || fail "$program is not installed"; done
(($#)) || set -- sid trixie
for suite in "$@"; do
  [[ $suite =~ ^[a-z]+$ ]] || fail "expected the name of a Debian suite, such as sid or trixie"
  root=${XDG_CACHE_HOME:-$HOME/.cache}/stashbridge/rabbitmq-$suite
  # A background job stops at its first error, which a command in a condition would not do.
  [[ -f $root/version ]] || { unpack "$suite" "$root" >&2 & wait $! || true; }
  if [[ -f $root/version ]]; then
    echo "RabbitMQ $(<"$root/version") from Debian $suite" >&2
    echo "$root/usr/lib/rabbitmq/bin/rabbitmq-server"
    exit
  fi
  echo "get-rabbitmq: the RabbitMQ of Debian $suite cannot be had" >&2
done
exit 1
