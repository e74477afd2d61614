package object

// Magics returns what ends an object of file data, and one of a stored namespace.
func Magics() (data, namespace string) { return tableMagic, chainMagic }
