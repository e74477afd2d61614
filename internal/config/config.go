// Package config reads the configuration that a volume stores, and the other
// text that people hand to Scout: sizes, durations and lists of files.
//
// Input is validated here, once. A Config returned by Parse has its defaults
// filled in and needs no further checks. Whatever is refused is refused in one
// line that gives the line number and, for a misspelt word, the nearest valid
// one. The package looks at no file system, so every node reads the same text
// the same way.
package config

import "fmt"

// maxTextSize is the longest configuration, in bytes of UTF-8.
const maxTextSize = 64 << 10

// Config is a valid configuration, with defaults filled in.
type Config struct {
	Repos      []Repo // in the order of the file
	Rules      []Rule // as written; RuleOf applies them
	Index      Index
	Fence      Fence
	Space      Space
	Trash      Trash
	Recovery   Recovery
	Upkeep     Upkeep
	Fixity     Fixity
	Namespaces []Namespace
	Quotas     Quotas
	Prestage   []Prestage
}

// Error is a refused configuration.
type Error struct {
	Line    int // from 1; 0 if the fault is in the file as a whole
	Message string
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return e.Message
	}
	return fmt.Sprintf("line %d: %s", e.Line, e.Message)
}

// Parse reads a configuration in any encoding that Text accepts. Empty input
// gives the defaults. Every error is an *Error.
func Parse(raw []byte) (*Config, error) {
	top, err := parseTop(raw)
	if err != nil {
		return nil, err
	}
	top.allow("repo", "rule", "index", "fence", "space", "trash", "recovery", "upkeep", "fixity", "namespace", "quota", "prestage")

	c := &Config{Repos: readRepos(top.section("repo"))}
	c.Namespaces = readNamespaces(top.section("namespace"))
	c.Rules = readRules(top, c.RepoNames(), c.Namespaces)
	c.Index = readIndex(top.section("index"))
	c.Fence = readFence(top.section("fence"))
	c.Space = readSpace(top.section("space"))
	c.Trash = readTrash(top.section("trash"))
	c.Recovery = readRecovery(top.section("recovery"))
	c.Upkeep = readUpkeep(top.section("upkeep"))
	c.Fixity = readFixity(top.section("fixity"))
	c.Quotas = readQuotas(top.section("quota"))
	c.Prestage = readPrestage(top)
	if top.refusal.first != nil {
		return nil, top.refusal.first
	}
	return c, nil
}

func parseTop(raw []byte) (table, error) {
	text, err := Text(raw)
	if err != nil {
		return table{}, err
	}
	root, err := parseTree(text)
	return table{value: root, refusal: new(refusal)}, err
}

// Repo finds a repo by name.
func (c *Config) Repo(name string) (Repo, bool) {
	for _, r := range c.Repos {
		if r.Name == name {
			return r, true
		}
	}
	return Repo{}, false
}

// RepoNames returns the names of the repos, in order.
func (c *Config) RepoNames() []string {
	names := make([]string, len(c.Repos))
	for i, r := range c.Repos {
		names[i] = r.Name
	}
	return names
}
