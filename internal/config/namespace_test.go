package config

import (
	"errors"
	"strings"
	"testing"
)

func TestBadQuotasAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"\n[quota.users.1]":                                        `"user"`,
		"\n[quota.user.ann]":                                       "id -u NAME",
		"\n[quota.user.7e3]":                                       "by number",
		"\n[quota.group.4294967296]":                               "by number",
		"[quota.user]\nmax_files = 1":                              "[quota.user.default]",
		"[quota.user.1]\nmax_file = 1":                             "max_files",
		"[quota.group.1]\nmax_bytes = 0":                           "above 0",
		"[namespace.n]\npath = '" + strings.Repeat("x", 256) + "'": "255 bytes",
	} {
		_, err := Parse([]byte(text))
		if e, ok := errors.AsType[*Error](err); !ok || e.Line != 2 || !strings.Contains(e.Message, want) {
			t.Errorf("%q: got %v, want %q on line 2", text, err, want)
		}
	}
}
