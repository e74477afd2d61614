# packaging/build runs nfpm with this file, in a folder where it has laid out usr/.
name: scout
arch: ${ARCH}
version: ${VERSION}
release: 1
section: admin
priority: optional
maintainer: The Scout authors
license: Apache-2.0
description: |-
  Clustered POSIX file system for archives
  Hosts mount one shared block device. An agent copies files to erasure-coded
  folders or to S3, frees their blocks when space is short, and brings them
  back when someone reads them.
# Only users other than root need it.
suggests: [fuse3]
contents:
  - {src: usr, dst: /usr, type: tree}
  - {dst: /etc/scout, type: dir}
  - {src: packaging/needrestart.conf, dst: /etc/needrestart/conf.d/scout.conf, type: config, packager: deb}
scripts:
  postinstall: packaging/postinstall
  postremove: packaging/postremove
rpm:
  buildhost: localhost
