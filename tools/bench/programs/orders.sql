-- The SQLite session: it loads, indexes, queries and edits a database in memory.
CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, city TEXT);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, cents INTEGER, note TEXT);

INSERT INTO customers
SELECT value, printf('customer %x', value * 2654435761 % 1000003), 'city ' || (value % 311)
FROM generate_series(1, 20000);

INSERT INTO orders
SELECT value, value * 7919 % 20000 + 1, value * 104729 % 50000, printf('%.*c', value % 200, 'n')
FROM generate_series(1, 200000);

CREATE INDEX orders_by_customer ON orders (customer, cents);
CREATE INDEX customers_by_name ON customers (name);

SELECT city, count(*), sum(cents), length(group_concat(upper(name)))
FROM orders JOIN customers ON customers.id = customer GROUP BY city ORDER BY 3 DESC LIMIT 5;

UPDATE orders SET note = replace(note, 'nnn', 'paid ') WHERE cents % 3 = 0;
DELETE FROM orders WHERE customer % 4 = 0;
SELECT count(DISTINCT lower(note) || cents) FROM orders;
