package config

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/scout-archive/scout/internal/config/pathglob"
	"github.com/scout-archive/scout/internal/sys/units"
)

// defaultArchiveAfter is the delay of a rule that names none, and of a
// configuration without rules.
const defaultArchiveAfter = time.Minute

// Rule says where the files that it matches are copied, and when.
type Rule struct {
	Number int // its place in the file, from 1; 0 for the rule implied by having none

	// Folder, if set, is the path of the namespace to which the rule is limited.
	Folder string
	// Match is a glob over the whole path from Folder, or else from the root of the
	// volume. * stops at a slash and ** does not: "**/*.tmp" matches at any depth.
	Match            string
	MinSize, MaxSize int64    // both inclusive
	Owners, Groups   []uint32 // empty for any
	Xattr            XattrTest

	Copies       []string      // names of repos; empty means never
	ArchiveAfter time.Duration // counted from the last change
}

// An XattrTest asks for an extended attribute, unless Name is empty.
type XattrTest struct {
	Name, Value string
	AnyValue    bool
}

// A File is what rules choose by.
type File struct {
	Path     string // from the root of the volume
	Size     int64
	UID, GID uint32
	// Xattr looks up an extended attribute. It may be nil for a file with none.
	Xattr func(name string) (value []byte, ok bool)
}

// RuleOf gives the first rule that matches a file, or nil: the file is not
// archived. With no rules, every file goes to every repo.
func (c *Config) RuleOf(f File) *Rule {
	if len(c.Rules) == 0 {
		return &Rule{Match: "**", MaxSize: math.MaxInt64, Copies: c.RepoNames(), ArchiveAfter: defaultArchiveAfter}
	}
	for i := range c.Rules {
		if c.Rules[i].matches(f) {
			return &c.Rules[i]
		}
	}
	return nil
}

// RulesUsePaths reports whether RuleOf looks at a file's Path.
func (c *Config) RulesUsePaths() bool {
	return slices.ContainsFunc(c.Rules, func(r Rule) bool { return r.Match != "**" || r.Folder != "" })
}

// MayMatchNoRule reports whether RuleOf can give nil.
func (c *Config) MayMatchNoRule() bool {
	return len(c.Rules) > 0 && !slices.ContainsFunc(c.Rules, func(r Rule) bool { return r.matchesAll() })
}

func (r *Rule) matchesAll() bool {
	return r.Folder == "" && r.Match == "**" && r.MinSize == 0 && r.MaxSize == math.MaxInt64 &&
		len(r.Owners)+len(r.Groups) == 0 && r.Xattr.Name == ""
}

func (r *Rule) matches(f File) bool {
	path, inside := strings.TrimLeft(f.Path, "/"), true
	if r.Folder != "" {
		path, inside = strings.CutPrefix(path, r.Folder+"/")
	}
	among := func(ids []uint32, id uint32) bool { return len(ids) == 0 || slices.Contains(ids, id) }
	return inside && r.MinSize <= f.Size && f.Size <= r.MaxSize && among(r.Owners, f.UID) && among(r.Groups, f.GID) &&
		pathglob.Match(r.Match, path) && r.Xattr.passes(f)
}

func (x XattrTest) passes(f File) bool {
	if x.Name == "" || f.Xattr == nil {
		return x.Name == ""
	}
	value, ok := f.Xattr(x.Name)
	return ok && (x.AnyValue || string(value) == x.Value)
}

func readRules(top table, repos []string, namespaces []Namespace) []Rule {
	var rules []Rule
	for i, t := range top.repeated("rule") {
		t.allow("namespace", "match", "min_size", "max_size", "owner", "group", "xattr", "copies", "archive_after")
		r := Rule{
			Number:  i + 1,
			Folder:  readRuleFolder(t, namespaces),
			Match:   readGlob(t),
			MinSize: t.size("min_size", 0),
			MaxSize: t.size("max_size", math.MaxInt64),
			Owners:  readRuleIDs(t, "owner", "id -u %s"),
			Groups:  readRuleIDs(t, "group", "getent group %s"),
			Xattr:   readXattrTest(t),
		}
		r.Copies, r.ArchiveAfter = readCopies(t, repos)
		if r.MinSize > r.MaxSize {
			t.refuse("max_size", "is below min_size (%s), so the rule can match nothing", units.FormatSize(r.MinSize))
		}
		rules = append(rules, r)
	}
	return rules
}

func readCopies(t table, repos []string) (copies []string, after time.Duration) {
	copies = slices.Clone(repos)
	if t.has("copies") {
		copies = t.choices("copies", "repo", repos)
	}
	if !t.has("archive_after") || !strings.EqualFold(t.fields["archive_after"].scalar(), "never") {
		return copies, t.duration("archive_after", defaultArchiveAfter)
	}
	if t.has("copies") && len(copies) > 0 {
		t.refuse("archive_after", `is "never", but copies names a repo; remove one of the two`)
	}
	return nil, defaultArchiveAfter
}

func readRuleFolder(t table, namespaces []Namespace) string {
	if !t.has("namespace") {
		return ""
	}
	name := t.str("namespace", "")
	var names []string
	for _, ns := range namespaces {
		names = append(names, ns.Name)
		if ns.Name == name {
			return ns.Path
		}
	}
	if len(names) == 0 {
		t.refuse("namespace", "names %q, but there is none; add a [namespace.NAME] section", name)
	} else {
		t.refuse("namespace", "names the unknown namespace %q; %s", name, suggest(name, names))
	}
	return ""
}

// readRuleIDs reads one id or a list. It takes no name but root's, because
// each host may give a name another number, and an agent's host may not know it.
func readRuleIDs(t table, key, lookUp string) (ids []uint32) {
	if !t.has(key) {
		return nil
	}
	values := []*value{t.fields[key]}
	if values[0].kind == unstable.Array {
		values = values[0].elems
	}
	if len(values) == 0 {
		t.refuse(key, "lists no one, so the rule can match nothing; remove the key to match anyone")
	}
	for _, v := range values {
		id, err := strconv.ParseUint(v.scalar(), 10, 32)
		switch {
		case err == nil || v.text == "root":
		case accountName.MatchString(v.text):
			t.refuseAt(v.line, "%s %q is a name, which may differ from host to host; write its number, from: "+lookUp, key, v.text, v.text)
		default:
			t.refuseAt(v.line, "%s must be a number from 0 to %d, or a list of them, not %q", key, uint32(math.MaxUint32), v.text)
		}
		ids = append(ids, uint32(id))
	}
	return ids
}

var (
	accountName = regexp.MustCompile(`^[A-Za-z_][\w.@-]*$`)
	xattrName   = regexp.MustCompile(`^(user|trusted|security)\.[^\x00]+$`)
)

func readXattrTest(t table) XattrTest {
	if !t.has("xattr") {
		return XattrTest{}
	}
	name, value, exact := strings.Cut(t.str("xattr", ""), "=")
	switch {
	case !xattrName.MatchString(name) || len(name) > 255:
		t.refuse("xattr", `%q can be no file's; write a name of up to 255 bytes that starts with user., trusted. or security., such as "user.tier" or "user.tier=cold"`, name)
	case name != strings.TrimSpace(name):
		t.refuse("xattr", "has a space after its name; write %q", strings.TrimSpace(name)+"="+strings.TrimSpace(value))
	}
	return XattrTest{Name: name, Value: value, AnyValue: !exact}
}

// readGlob refuses patterns that no path can match, because they would
// silently leave files without a copy.
func readGlob(t table) string {
	glob := strings.TrimPrefix(strings.TrimLeft(t.str("match", "**"), "/"), "./")
	elements := strings.Split(glob, "/")
	switch {
	case glob == "":
		t.refuse("match", `matches no file; write "**" for every file`)
	case !pathglob.Valid(glob):
		t.refuse("match", "%q is not a valid glob; close each [ and {", glob)
	case strings.HasSuffix(glob, "/"):
		t.refuse("match", "%q matches no file; did you mean %q?", glob, glob+"**")
	case slices.ContainsFunc(elements, func(e string) bool { return e == "" || e == "." || e == ".." }):
		t.refuse("match", `%q matches no file; write the path from the root of the volume, without "//", "." or ".."`, glob)
	}
	return glob
}
