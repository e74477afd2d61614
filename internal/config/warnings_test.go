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
