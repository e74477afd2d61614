package config

import (
	"fmt"
	"path"
	"strings"
)

// MountWarnings names the paths in a valid configuration that start with one of
// the volume's mount points. It reads the text, because a Config no longer shows
// whether a path was typed with a slash in front.
func MountWarnings(raw []byte, mounts []string) []string {
	top, err := parseTop(raw)
	if err != nil {
		return nil
	}
	c := mountCheck{mounts: mounts}
	for _, t := range top.section("repo").named() {
		c.onHost(t, "path", "credentials_file", "ca_file")
	}
	for _, t := range top.section("namespace").named() {
		c.inVolume(t, "path")
	}
	for _, t := range top.repeated("rule") {
		c.inVolume(t, "match")
	}
	for _, t := range top.repeated("prestage") {
		c.inVolume(t, "paths", "match", "list")
	}
	return c.warnings
}

type mountCheck struct {
	mounts   []string
	warnings []string
}

// inVolume checks keys whose paths start at the volume's root, or at a namespace's folder.
func (c *mountCheck) inVolume(t table, keys ...string) {
	c.each(t, keys, func(mount, rest string) string {
		if t.has("namespace") {
			return fmt.Sprintf("starts with the mount point %s, but is read from the namespace's folder; leave out all up to there", mount)
		}
		if rest == "" {
			return "is the mount point, but is read from the volume's root; name something in the volume"
		}
		return fmt.Sprintf("starts with the mount point %s, but is read from the volume's root; did you mean %q?", mount, rest)
	})
}

// onHost checks keys whose paths are the host's.
func (c *mountCheck) onHost(t table, keys ...string) {
	c.each(t, keys, func(mount, _ string) string {
		return fmt.Sprintf("lies under the mount point %s, and so would be lost with the volume; keep it elsewhere", mount)
	})
}

func (c *mountCheck) each(t table, keys []string, explain func(mount, rest string) string) {
	for _, key := range keys {
		if !t.has(key) {
			continue
		}
		// A key has either text or a list.
		for _, v := range append([]*value{t.fields[key]}, t.fields[key].elems...) {
			if mount, rest := c.cutMount(v.text); mount != "" {
				c.warnings = append(c.warnings, fmt.Sprintf("line %d: %s %q in %s %s", v.line, key, v.text, t.title, explain(mount, rest)))
			}
		}
	}
}

// cutMount finds the longest mount point that a path starts with.
func (c *mountCheck) cutMount(typed string) (mount, rest string) {
	clean := path.Clean("/" + typed)
	for _, m := range c.mounts {
		// A volume at /data may well have a folder called data, so one name proves nothing without its slash.
		unambiguous := strings.HasPrefix(typed, "/") || strings.Count(m, "/") > 1
		if unambiguous && len(m) > max(len(mount), 1) && within(clean, m) {
			mount, rest = m, strings.TrimPrefix(clean[len(m):], "/")
		}
	}
	return mount, rest
}
