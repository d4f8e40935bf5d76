# shellcheck shell=sh
# Sourced from the root of a clone.

node_is_recent() {
  node -e 'const [major, minor] = process.versions.node.split(".").map(Number);
    process.exit(major > 20 || (major === 20 && minor >= 19) ? 0 : 1)' 2>/dev/null
}

node_modules_are_current() {
  sha256sum --check --status node_modules/.lockfile.sha256 2>/dev/null
}

install_node_modules() {
  node_modules_are_current && return
  # No package needs its install script: the native ones ship built.
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error &&
    sha256sum package-lock.json >node_modules/.lockfile.sha256
}
