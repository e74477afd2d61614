package fusedev

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Options says how to mount.
type Options struct {
	// Source is what the mount table shows as the device.
	Source string
	// Options are the words given to -o, singly or joined by commas. Of two that
	// disagree, the later wins.
	Options []string
	// MaxRead limits the size of a read request; 0 leaves it to the kernel.
	MaxRead int
}

// settings are Options, validated.
type settings struct {
	source     string
	flags      uintptr
	allowOther bool
	maxRead    int
	syncFS     syncChoice
	noRings    bool
}

// A syncChoice says whether sync(2) and syncfs(2) are to reach the daemon.
type syncChoice int

const (
	syncIfPossible syncChoice = iota
	syncAlways
	syncNever
)

// maxSource is the longest value that fsconfig(2) takes.
const maxSource = 255

// switches are the options that set and clear a flag of mount(2).
var switches = []struct {
	set, clear string
	flag       uintptr
	attribute  int // the same, for fsmount(2)
}{
	{"ro", "rw", unix.MS_RDONLY, unix.MOUNT_ATTR_RDONLY},
	{"nosuid", "suid", unix.MS_NOSUID, unix.MOUNT_ATTR_NOSUID},
	{"nodev", "dev", unix.MS_NODEV, unix.MOUNT_ATTR_NODEV},
	{"noexec", "exec", unix.MS_NOEXEC, unix.MOUNT_ATTR_NOEXEC},
	{"noatime", "atime", unix.MS_NOATIME, unix.MOUNT_ATTR_NOATIME},
	{"nodiratime", "diratime", unix.MS_NODIRATIME, unix.MOUNT_ATTR_NODIRATIME},
}

// privileged are the flags that only root may clear.
const privileged = unix.MS_NOSUID | unix.MS_NODEV

func (o Options) parse(root bool) (settings, error) {
	s := settings{source: o.Source, allowOther: root, maxRead: o.MaxRead}
	if s.source == "" || root && len(s.source) > maxSource {
		s.source = subtype
	}
	if !root {
		s.flags = privileged
	}
	for word := range strings.SplitSeq(strings.Join(o.Options, ","), ",") {
		if !s.apply(word) {
			return settings{}, fmt.Errorf("unknown mount option %q; use ro, allow_other, noallow_other, nosuid, nodev, noexec, noatime, syncfs, nosyncfs or nouring", word)
		}
		if !root && (s.flags&privileged != privileged || s.syncFS == syncAlways) {
			return settings{}, fmt.Errorf("mount option %q needs root", word)
		}
	}
	return s, nil
}

// IsOption reports whether a word is one that Options may hold.
func IsOption(word string) bool { return new(settings).apply(word) }

// apply takes in one option, and reports whether it is known.
func (s *settings) apply(word string) bool {
	for _, sw := range switches {
		switch word {
		case sw.set:
			s.flags |= sw.flag
			return true
		case sw.clear:
			s.flags &^= sw.flag
			return true
		}
	}
	switch word {
	case "allow_other", "noallow_other":
		s.allowOther = word == "allow_other"
	case "syncfs":
		s.syncFS = syncAlways
	case "nosyncfs":
		s.syncFS = syncNever
	case "nouring":
		s.noRings = true
	case "relatime":
		s.flags &^= unix.MS_NOATIME
	case "", "defaults", "async", "default_permissions":
		// These are always so.
	case "auto", "noauto", "nofail", "_netdev":
		// These come along from fstab, and are meant for mount(8) and systemd.
	default:
		return strings.HasPrefix(word, "x-")
	}
	return true
}

// fuseOptions returns the options that the kernel's FUSE driver reads.
func (s settings) fuseOptions() []string {
	words := []string{"default_permissions"}
	if s.allowOther {
		words = append(words, "allow_other")
	}
	if s.maxRead > 0 {
		words = append(words, fmt.Sprintf("max_read=%d", s.maxRead))
	}
	return words
}

// kernelOptions returns all that a FUSE driver needs for a mount without fusermount3.
func (s settings) kernelOptions(driver string, device int) []string {
	words := append(s.fuseOptions(), "source="+s.source, "subtype="+subtype,
		fmt.Sprintf("fd=%d", device), fmt.Sprintf("rootmode=%o", unix.S_IFDIR),
		fmt.Sprintf("user_id=%d", os.Geteuid()), fmt.Sprintf("group_id=%d", os.Getegid()))
	if s.flags&unix.MS_RDONLY != 0 {
		words = append(words, "ro")
	}
	if driver == blockDriver {
		// A plain mount has blocks of a page too.
		words = append(words, fmt.Sprintf("blksize=%d", os.Getpagesize()))
	}
	return words
}

// mountAttributes returns the flags as fsmount(2) takes them.
func (s settings) mountAttributes() (attributes int) {
	for _, sw := range switches {
		if s.flags&sw.flag != 0 {
			attributes |= sw.attribute
		}
	}
	return attributes
}

// helperOptions returns the argument of fusermount3's -o.
func (s settings) helperOptions() string {
	source := strings.NewReplacer(`\`, `\\`, `,`, `\,`).Replace(s.source)
	words := append(s.fuseOptions(), "subtype="+subtype, "fsname="+source)
	for _, sw := range switches {
		if s.flags&sw.flag != 0 {
			words = append(words, sw.set)
		}
	}
	return strings.Join(words, ",")
}
