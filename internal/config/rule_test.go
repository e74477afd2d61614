package config

import (
	"strings"
	"testing"
)

func TestRulesChooseByOwnerXattrAndNamespace(t *testing.T) {
	c := mustParse(t, cold+`
[[rule]]
namespace = "alpha"
match = "tmp/*"
archive_after = "Never"
[[rule]]
owner = [7, "8", "root"]
group = 9
[[rule]]
xattr = "user.tier=a=b"
[[rule]]
xattr = "user.empty="
[[rule]]
xattr = "user.keep"
[[rule]]
namespace = "alpha"
[namespace.alpha]
path = "/projects/[a]/"
`)
	has := func(name, value string) func(string) ([]byte, bool) {
		return func(asked string) ([]byte, bool) { return []byte(value), asked == name }
	}
	for _, tc := range []struct {
		file File
		rule int
	}{
		{File{Path: "projects/[a]/tmp/x"}, 1}, {File{Path: "tmp/x"}, 0}, {File{Path: "projects/[a]/y/tmp/x"}, 6}, {File{Path: "projects/[a]b/x"}, 0},
		{File{UID: 8, GID: 9}, 2}, {File{GID: 9}, 2}, {File{UID: 8}, 0}, {File{UID: 9, GID: 9}, 0},
		{File{Xattr: has("user.tier", "a=b")}, 3}, {File{Xattr: has("user.tier", "a")}, 0},
		{File{Xattr: has("user.empty", "")}, 4}, {File{Xattr: has("user.empty", "x")}, 0}, {File{Xattr: has("user.keep", "x")}, 5},
	} {
		if r := c.RuleOf(tc.file); (r == nil) != (tc.rule == 0) || r != nil && r.Number != tc.rule {
			t.Errorf("%+v: got %+v, want rule %d", tc.file, r, tc.rule)
		}
	}
	if len(c.Rules[0].Copies) != 0 || !mustParse(t, "[namespace.a]\npath = 'a'\n[[rule]]\nnamespace = 'a'").RulesUsePaths() {
		t.Errorf("rules %+v", c.Rules)
	}
}

func TestRulesThatCannotBeMeant(t *testing.T) {
	for keys, want := range map[string]string{
		"owner = 'alice'":                            "id -u alice",
		"group = ['staff']":                          "getent group staff",
		"owner = -1":                                 "must be a number",
		"owner = 4294967296":                         "must be a number",
		"owner = []":                                 "lists no one",
		"xattr = 'tier=cold'":                        "starts with user.",
		"xattr = 'user.a = b'":                       `write "user.a=b"`,
		"namespace = 'alpha'":                        "there is none",
		"archive_after = 'nev'":                      "archive_after",
		"archive_after = 'never'\ncopies = ['cold']": "remove one of the two",
		"namespace = 'alfa'\n[namespace.alpha]\npath = 'a'": `did you mean "alpha"?`,
	} {
		if _, err := Parse([]byte(cold + "[[rule]]\n" + keys)); err == nil || !strings.HasPrefix(err.Error(), "line 7: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", keys, err, want)
		}
	}
}

func TestARuleWithManyAlternativesIsJudged(t *testing.T) {
	c := mustParse(t, cold+"[[rule]]\nmatch = \""+strings.Repeat("{a,aa}", 60)+"\"\n")
	name := strings.Repeat("a", 90)
	if c.RuleOf(File{Path: name}) == nil || c.RuleOf(File{Path: name + "b"}) != nil {
		t.Error("the rule picks the wrong files")
	}
}
