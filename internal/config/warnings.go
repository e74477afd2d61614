package config

import (
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// Warnings says, for people, what is valid but may not be meant.
func (c *Config) Warnings() (warnings []string) {
	if len(c.Repos) == 0 {
		warnings = append(warnings, "the configuration has no repo, so nothing is archived")
	}
	check := func(where string, names ...string) {
		for _, name := range names {
			if mistake := likelyMistake(name); mistake != "" {
				warnings = append(warnings, fmt.Sprintf("%s: %+q has %s; names are compared byte for byte", where, name, mistake))
			}
		}
	}
	for _, r := range c.Repos {
		if r.Type == TypeErasure && r.Erasure.Parity == 0 {
			warnings = append(warnings, fmt.Sprintf("repo %s has no parity, so one bad disk loses data", r.Name))
		}
		check("repo "+r.Name, r.Erasure.Path, r.S3.Prefix)
	}
	for _, r := range c.Rules {
		check(fmt.Sprint("rule ", r.Number), r.Match, r.Xattr.Name, r.Xattr.Value)
	}
	for _, ns := range c.Namespaces {
		check("namespace "+ns.Name, ns.Path)
	}
	for _, p := range c.Prestage {
		check(fmt.Sprint("prestage ", p.Number), append([]string{p.Match, p.List}, p.Paths...)...)
	}
	return warnings
}

var (
	// The joiners are left out, as some scripts and emoji need them.
	invisible    = regexp.MustCompile(`[\p{Cc}\x{a0}\x{ad}\x{200b}\x{200e}\x{200f}\x{202a}-\x{202f}\x{2060}\x{feff}]`)
	windowsSlash = regexp.MustCompile(`\\([\pL\pN]|\*\*)`)
)

// likelyMistake describes what is probably a typing mistake in a name, or returns "".
// A real file name can have any of these, so they cannot be refused. But a rule with
// one would leave its files without a copy, unnoticed.
func likelyMistake(name string) string {
	switch {
	case name != strings.TrimSpace(name):
		return "a space at one end"
	case invisible.MatchString(name):
		return "a character that does not show"
	case windowsSlash.MatchString(name):
		return "a backslash, which does not separate folders"
	case !norm.NFC.IsNormalString(name):
		return "an accent apart from its letter, as macOS writes it and Linux programs seldom do"
	}
	return ""
}
