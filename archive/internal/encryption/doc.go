// Package encryption is the layer between the archive and every repo's driver. Above it
// objects are plain. Below it, in a repo that has a key file, each is a file of the age
// format, which package age alone encrypts and authenticates. docs/format-objects.md has the bytes.
//
// A driver adds its checksums and its parity to the encrypted bytes, so it verifies and
// repairs pieces with no key. That also tells the failures apart:
//
//   - A key that is not in the key file now is a [KeyError]. It says nothing of the object.
//   - Bytes that pass the driver's checksums, and that the right key does not authenticate,
//     are a final repo.LostError. So is an object whose key the configuration lists as lost.
//
// An object's header names its archive, its id and its key, and is authenticated, so no object
// can stand in for another. Whether an object is encrypted is taken from its placement, which
// is in the volume, and never from the repo. Only for a listed object is there nothing else
// to go by; see [Repo.Identify].
//
// The key file is read at every call. So no evidence for a release comes from a key that has
// left the disk, and work goes on as soon as a key is back.
package encryption
