// Package namespacetest gives a test a network namespace of its own. On systems
// other than Linux it is empty.
package namespacetest
