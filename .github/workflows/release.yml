# A tag such as v2.2.0 builds, checksums and attests a release, and leaves it as a draft.
name: Release
on:
  push:
    tags: ["v*"]
permissions: {}

jobs:
  build:
    runs-on: ubuntu-24.04
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: actions/setup-node@820762786026740c76f36085b0efc47a31fe5020 # v7.0.0
        with:
          node-version: 24
          package-manager-cache: false
      - uses: actions/setup-go@b7ad1dad31e06c5925ef5d2fc7ad053ef454303e # v7.0.0
        with:
          go-version-file: test/lab/programs/go.mod
          cache: false
      - name: Check that the pinned Node is the one that the Node project published
        run: scripts/check-node https://nodejs.org/dist
      - name: Check the tag and the code
        run: |
          test "$GITHUB_REF_NAME" = "v$(node -p "require('./package.json').version")"
          npm ci --ignore-scripts
          npm run lint
          npm run typecheck
          npm test
      - name: Build
        env:
          MAINTAINER: ${{ github.repository_owner }} <${{ github.repository_owner_id }}+${{ github.repository_owner }}@users.noreply.github.com>
          HOMEPAGE: ${{ github.server_url }}/${{ github.repository }}
        run: |
          sudo apt-get update
          sudo apt-get install --yes --no-install-recommends qemu-user-static
          sudo --preserve-env=MAINTAINER,HOMEPAGE env "PATH=$PATH" scripts/package --image
      - uses: actions/upload-artifact@bbbca2ddaa5d8feaa63e36b76fdaad77386f024f # v7.0.0
        with:
          name: release
          path: release

  # No dependency's code runs in the job that can sign and publish.
  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      id-token: write
      attestations: write
    steps:
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          name: release
      - run: sha256sum --check --strict SHA256SUMS
      - name: Attest where each file was built
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-checksums: SHA256SUMS
      - name: Attest what the executables and packages are made of
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-path: |
            wirescale-linux-*
            *.deb
            *.rpm
          sbom-path: wirescale.cdx.json
      - name: Attest what the amd64 image is made of
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-path: wirescale-image-amd64.tar.gz
          sbom-path: wirescale-image-amd64.cdx.json
      - name: Attest what the arm64 image is made of
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-path: wirescale-image-arm64.tar.gz
          sbom-path: wirescale-image-arm64.cdx.json
      - name: Draft the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes ./*
