package config

// Prestage is a [[prestage]] section.
type Prestage struct{}

func readPrestage(table) []Prestage { return nil }
