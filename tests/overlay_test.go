package tests

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestOtherNodesSeeAWhiteout(t *testing.T) {
	c, a, _ := pair(t)
	c.sh(`echo moved > a/old; cat b/old`)
	c.must(unix.Renameat2(unix.AT_FDCWD, a.path("old"), unix.AT_FDCWD, a.path("new"), unix.RENAME_WHITEOUT|unix.RENAME_NOREPLACE))
	c.wantText(c.sh(`for n in a b; do stat -c '%F %t:%T %a' $n/old; cat $n/new; done`),
		"character special file 0:0 0\nmoved\ncharacter special file 0:0 0\nmoved\n")
}

// lowerLayer makes what the container starts from.
const lowerLayer = `mkdir -p "$1"; cd "$1"; rm -rf lost+found; mkdir -p etc/deep bin gone/sub emptied moved/sub
	for f in kept etc/{conf,deep/conf,renamed,removed,over,mode} bin/{sh,linked} gone/sub/f emptied/f moved/sub/f; do echo "lower $f" > $f; done
	ln -s conf etc/symlink; mkfifo pipe; setfattr -n user.colour -v blue etc/conf; setfacl -m u:0:r etc/mode
	truncate -s 3M sparse; echo end >> sparse; cp /bin/true bin/true`

// containerWork copies up, whites out and makes opaque in each way that overlayfs has.
const containerWork = `cd "$1"
	echo more >> etc/conf; echo more >> sparse; : > etc/deep/conf; chmod 600 etc/mode pipe; touch -h etc/symlink bin/true; bin/true
	rm etc/removed; rm -r gone emptied; mkdir emptied; mv etc/renamed bin/renamed; mv etc/over bin/sh; mv moved etc/moved
	ln bin/linked twin; echo twin >> twin; echo new > etc/removed; mkdir -p new/sub; echo new > new/sub/f; mv new gone
	setfattr -n user.shape -v round etc`

const containerView = `cd "$1"; find . -printf '%p %y %m %l\n' | sort; find . -type f | sort | xargs cksum; getfattr -d etc etc/conf; getfacl etc/mode`

func TestAContainersWritableLayerLivesInTheVolume(t *testing.T) {
	c, _, _ := pair(t)
	c.sh(lowerLayer, c.mountExt4())
	c.sh(lowerLayer, "a/lower")
	c.sh(lowerLayer, "plain")
	c.sh(containerWork, "plain")
	want := c.sh(containerView, "plain")
	c.sh(`mkdir merged`)
	for name, o := range map[string]struct{ unshare, options string }{
		"default":   {"-m", "lowerdir=ext4"},
		"features":  {"-m", "lowerdir=a/lower,redirect_dir=on,metacopy=on"},
		"userxattr": {"-m", "lowerdir=a/lower,userxattr"},
		"rootless":  {"-mUr", "lowerdir=ext4,userxattr"},
	} {
		// The overlay goes with its mount namespace. A failed test of the upper layer would make it read-only, or refuse it.
		inOverlay := func(node, script string) string {
			mount := `mount -t overlay -o "$2,upperdir=$3/upper,workdir=$3/work" overlay merged; `
			return c.sh(`unshare "$1" bash -ec "$2" bash merged "$3" "$4"`, o.unshare, mount+script, o.options, node+"/"+name)
		}
		c.sh(`mkdir -p "a/$1/upper" "a/$1/work"`, name)
		c.wantText(inOverlay("a", "("+containerWork+"); "+containerView), want)
		c.wantText(inOverlay("b", containerView), want)
		if name == "default" { // Only real root may set a flag. The lower file shows ext4's own flags too.
			c.wantText(inOverlay("a", `chattr +a merged/kept; rm merged/kept 2>&1 || chattr -a merged/kept`), "rm: cannot remove 'merged/kept': Operation not permitted\n")
		}
		c.wantText(c.sh(`stat -c '%F %t:%T' "b/$1/upper/etc/renamed"`, name), "character special file 0:0\n")
	}
}
