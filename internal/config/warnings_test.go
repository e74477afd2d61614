package config

import (
	"strings"
	"testing"
)

func TestNamesThatMayNotBeWhatTheySeemAreWarnedOf(t *testing.T) {
	for text, want := range map[string]string{
		"[[rule]]\nmatch = 'two words/é\\*'":                   "",
		"[[rule]]\nmatch = 'projects/** '":                     `rule 4: "projects/** " has a space`,
		"[[rule]]\nmatch = 'my\u00a0files/**'":                 "does not show",
		"[[rule]]\nmatch = 'projects\\**'":                     "backslash",
		"[[rule]]\nmatch = 'donne\u0301es/*'":                  `"donne\u0301es/*" has an accent`,
		"[[rule]]\nxattr = 'user.tier= cold'":                  "a space",
		"[namespace.b]\npath = 'projects\\beta'":               "namespace b",
		"[[prestage]]\nat = '02:00'\npaths = ['a', '\u200bb']": "prestage 1",
	} {
		got := strings.Join(mustParse(t, example(t)+text).Warnings(), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
	if got := mustParse(t, "").Warnings(); len(got) != 1 || !strings.Contains(got[0], "nothing is archived") {
		t.Errorf("an empty file gives %q", got)
	}
}

func TestPathsWithAMountPointInFrontAreWarnedOf(t *testing.T) {
	mounts := []string{"/mnt/scout", "/data", "/", ""}
	for text, want := range map[string]string{
		"[namespace.b]\npath = '/mnt/scout/projects/b'":           `line 2: path "/mnt/scout/projects/b" in [namespace.b] starts with the mount point /mnt/scout`,
		"[namespace.b]\npath = '//mnt//scout/b/'":                 `did you mean "b"?`,
		"[[rule]]\nmatch = 'mnt/scout/**'":                        `did you mean "**"?`,
		"[[rule]]\nmatch = '/data/raw/**'":                        `did you mean "raw/**"?`,
		"[[rule]]\nnamespace = 'b'\nmatch = '/data/b/*'":          "the namespace's folder",
		"[[prestage]]\npaths = ['in', '/mnt/scout']":              "is the mount point",
		"[[prestage]]\nmatch = '/data/*.dat'":                     `"*.dat"`,
		"[[prestage]]\nlist = '/data/list'":                       `"list"`,
		"[repo.r]\npath = '/mnt/scout/repo/{block}'":              "lost with the volume",
		"[repo.r]\ncredentials_file = '/data/keys'":               "lost with the volume",
		"[[rule]]\nmatch = 'data/**'":                             "",
		"[[rule]]\nmatch = '/mnt/scouts/**'":                      "",
		"[namespace.b]\npath = '/projects/mnt/scout'\n[[rule]]\n": "",
	} {
		got := MountWarnings([]byte(text), mounts)
		if len(got) != min(len(want), 1) || !strings.Contains(strings.Join(got, ""), want) {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}
