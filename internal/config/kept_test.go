package config

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// stranger is so unlike any key that its refusal lists them all.
const stranger = "zzzzzzzzzzzzzzzzzzzzzzzz"

func TestKeysAreKept(t *testing.T) {
	record, err := os.ReadFile("testdata/kept.toml")
	if err != nil {
		t.Fatal(err)
	}
	text := string(record)
	mustParse(t, text)
	wantRecorded(t, text, "", keysAt(t, text, 0))
	for _, header := range regexp.MustCompile(`(?m)^\[+(\w+).*\n`).FindAllStringSubmatchIndex(text, -1) {
		wantRecorded(t, text, text[header[2]:header[3]], keysAt(t, text, header[1]))
	}
}

// keysAt returns the keys that are allowed at some place in a configuration.
func keysAt(t *testing.T, text string, at int) []string {
	t.Helper()
	_, err := Parse([]byte(text[:at] + stranger + " = 1\n" + text[at:]))
	if err == nil {
		t.Fatalf("any key is accepted after %q", text[:at])
	}
	_, keys, _ := strings.Cut(err.Error(), "use one of ")
	return strings.Split(keys, ", ")
}

// wantRecorded requires each key in some section of that name, or at the top of the file, as a section.
func wantRecorded(t *testing.T, text, section string, keys []string) {
	t.Helper()
	for _, key := range keys {
		pattern := `(?m)^\[+` + section + `\b.*\n(\w.*\n)*` + key + ` = `
		if section == "" {
			pattern = `(?m)^\[+` + key + `[.\]]`
		}
		if !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("testdata/kept.toml lacks the key %q of [%s]; add it, and it is kept for good", key, section)
		}
	}
}
